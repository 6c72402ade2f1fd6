"""Mappings learnt from pairs of clean and noisy features (Maymon et al. 2013)."""

from torch_robust.stereo.adaptation import AdaptiveStereoMapper
from torch_robust.stereo.mapper import StereoMapper
from torch_robust.stereo.splice import Splice

__all__ = ["AdaptiveStereoMapper", "Splice", "StereoMapper"]
