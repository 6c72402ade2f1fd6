"""A system is what a ``method`` config builds: everything between noisy audio and words.

Configs and stored models name these classes, so their names and arguments are public.
"""

from torch_robust.experiments.systems.base import System
from torch_robust.experiments.systems.ctc import CTCSystem
from torch_robust.experiments.systems.discriminative import CombinedSystem, DiscriminativeSystem
from torch_robust.experiments.systems.environment import AdaptedSystem, CleanedSystem, SoftSystem
from torch_robust.experiments.systems.missing import MissingFeatureSystem
from torch_robust.experiments.systems.neural import NeuralSystem
from torch_robust.experiments.systems.pretrained import FrontEndSystem, PretrainedSystem
from torch_robust.experiments.systems.stereo import StereoSystem
from torch_robust.experiments.systems.waveform import WaveformSystem

__all__ = [
    "AdaptedSystem",
    "CTCSystem",
    "CleanedSystem",
    "CombinedSystem",
    "DiscriminativeSystem",
    "FrontEndSystem",
    "MissingFeatureSystem",
    "NeuralSystem",
    "PretrainedSystem",
    "SoftSystem",
    "StereoSystem",
    "System",
    "WaveformSystem",
]
