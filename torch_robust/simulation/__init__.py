"""Noise, rooms, channels, level and speed, as modules on a padded batch."""

from torch_robust.simulation.noise import AddNoise
from torch_robust.simulation.recording import Channel, Clip, Gain, Quantize
from torch_robust.simulation.rooms import Reverberate
from torch_robust.simulation.simulator import Simulated, Simulator
from torch_robust.simulation.speed import ChangeSpeed

__all__ = ["AddNoise", "ChangeSpeed", "Channel", "Clip", "Gain", "Quantize", "Reverberate", "Simulated", "Simulator"]
