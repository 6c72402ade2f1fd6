"""Noise, rooms, channels, level and speed, as modules on a padded batch."""

from torch_robust.simulation.level import Attenuate, Drift, Gain
from torch_robust.simulation.noise import AddNoise
from torch_robust.simulation.recording import Channel, Clip, Quantize
from torch_robust.simulation.rooms import Reverberate
from torch_robust.simulation.simulator import OneOf, Simulated, Simulator
from torch_robust.simulation.speed import ChangeSpeed

__all__ = [
    "AddNoise",
    "Attenuate",
    "ChangeSpeed",
    "Channel",
    "Clip",
    "Drift",
    "Gain",
    "OneOf",
    "Quantize",
    "Reverberate",
    "Simulated",
    "Simulator",
]
