"""From waveforms to features, and back."""

from torch_robust.features.cepstra import RecognizerFeatures
from torch_robust.features.mel import Features, MelFrontEnd

__all__ = ["Features", "MelFrontEnd", "RecognizerFeatures"]
