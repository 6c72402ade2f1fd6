"""Additive noise and a channel in the log mel domain: Algonquin, its relatives and its baselines."""

from torch_robust.environment.cepstral import CepstralAlgonquin
from torch_robust.environment.channel import ChannelMatched
from torch_robust.environment.dynamics import DynamicAlgonquin
from torch_robust.environment.em import EnvEM
from torch_robust.environment.inference import AlgonquinPosterior
from torch_robust.environment.layer import AlgonquinLayer
from torch_robust.environment.level import LevelMatched, SpeechLevel, SpeechSpectrum
from torch_robust.environment.likelihood import InteractionLikelihood
from torch_robust.environment.noise import BothEndsNoise, FirstFramesNoise, QuietFramesNoise
from torch_robust.environment.noise_network import NoiseNetwork
from torch_robust.environment.online import OnlineNoiseTracker
from torch_robust.environment.splitting import SplitNoise
from torch_robust.environment.subtraction import SpectralSubtraction
from torch_robust.environment.vts import FeatureVTS

__all__ = [
    "AlgonquinLayer",
    "AlgonquinPosterior",
    "BothEndsNoise",
    "CepstralAlgonquin",
    "ChannelMatched",
    "DynamicAlgonquin",
    "EnvEM",
    "FeatureVTS",
    "FirstFramesNoise",
    "InteractionLikelihood",
    "LevelMatched",
    "NoiseNetwork",
    "OnlineNoiseTracker",
    "QuietFramesNoise",
    "SpectralSubtraction",
    "SpeechLevel",
    "SpeechSpectrum",
    "SplitNoise",
]
