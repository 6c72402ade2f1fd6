"""Mappings learnt from pairs of clean and noisy features (Maymon et al.)."""


__all__ = []
