"""The ``transcribe`` command."""
