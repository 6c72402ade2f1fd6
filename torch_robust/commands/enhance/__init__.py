"""The ``enhance`` command."""
