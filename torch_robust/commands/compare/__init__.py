"""The ``compare`` command: whether cleaning lowers a recogniser's WER on the user's own recordings."""
