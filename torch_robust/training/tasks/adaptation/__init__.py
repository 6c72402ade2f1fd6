"""Adapting a spectral front end to the noise and the recogniser that a user has."""
