"""A system is what a ``method`` config builds: everything between noisy audio and words."""

from torch_robust.experiments.systems.base import System
from torch_robust.experiments.systems.environment import AdaptedSystem,CleanedSystem,SoftSystem

__all__ = ["AdaptedSystem", "CleanedSystem", "SoftSystem", "System"]
