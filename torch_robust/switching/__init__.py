"""Switching linear dynamical systems, and their use on raw waveforms (Mesot and Barber 2007)."""


__all__ = []
