"""Algonquin under a noise Gaussian that online EM updates after each block of frames."""
