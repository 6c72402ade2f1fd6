"""A file for each thing that is trained."""
