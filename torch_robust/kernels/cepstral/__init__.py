"""Algonquin with full matrices, for a prior that is diagonal in cepstra."""
