"""Decoding, error counts and reports."""
