"""Missing-feature masks and reconstruction (Raj, Seltzer and Stern 2004)."""

from torch_robust.missing.classifier import MaskClassifier
from torch_robust.missing.cluster import ClusterReconstruction
from torch_robust.missing.correlation import CorrelationReconstruction
from torch_robust.missing.masks import MaskedCleaner, NoiseMask, PosteriorMask, oracle_mask

__all__ = [
    "ClusterReconstruction",
    "CorrelationReconstruction",
    "MaskClassifier",
    "MaskedCleaner",
    "NoiseMask",
    "PosteriorMask",
    "oracle_mask",
]
