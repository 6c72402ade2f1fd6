"""The pure functions under the modules."""

from torch_robust.environment.inference import algonquin
from torch_robust.features.cepstra import deltas, mean_normalize
from torch_robust.missing.bounded import bounded_map
from torch_robust.stereo.mapper import stereo_mmse
from torch_robust.switching.smoother import slds_smooth

__all__ = ["algonquin", "bounded_map", "deltas", "mean_normalize", "slds_smooth", "stereo_mmse"]
