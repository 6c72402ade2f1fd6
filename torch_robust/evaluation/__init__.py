"""Conditions and systems to transcripts, error counts, intervals and reports."""
