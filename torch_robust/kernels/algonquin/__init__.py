"""Iterated linearisation of each frame under every speech component."""
