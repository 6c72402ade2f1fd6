"""Simulated room impulse responses at 16 kHz."""

import numpy as np
import torch
from torch import Generator, Tensor

from torch_robust._utils.extras import require
from torch_robust.data.mixing import uniform
from torch_robust.data.read_speech import RATE

_WALL_GAP = 0.4


def _position(size: list[float], generator: Generator) -> np.ndarray:
    floor_plan = [uniform(_WALL_GAP, side - _WALL_GAP, generator) for side in size[:2]]
    return np.array([*floor_plan, uniform(0.7, 1.9, generator)])


def simulated_room(rt60: float, metres: tuple[float, float], generator: Generator, most_reflections: int) -> Tensor:
    """A random shoebox by the image method (Allen and Berkley 1979), with the talker so far from the microphone."""
    require("pyroomacoustics", "simulated rooms need", "rooms")
    import pyroomacoustics

    while True:
        size = [uniform(3, 9, generator), uniform(3, 7, generator), uniform(2.4, 3.6, generator)]
        talker = _position(size, generator)
        microphone = _position(size, generator)
        if metres[0] <= np.linalg.norm(talker - microphone) <= metres[1]:
            break
    absorption, order = pyroomacoustics.inverse_sabine(rt60, size)
    walls = pyroomacoustics.Material(absorption)
    room = pyroomacoustics.ShoeBox(size, RATE, materials=walls, max_order=min(order, most_reflections))
    room.add_source(talker).add_microphone(microphone).compute_rir()
    return torch.from_numpy(room.rir[0][0]).float()


def diffuse_room(generator: Generator) -> Tensor:
    """A direct sound, then noise that decays at another rate in each octave, mostly faster in the high ones."""
    seconds = torch.arange(RATE) / RATE
    centres = torch.arange(-3.0, 4)[:, None]  # Octaves above 1 kHz.
    octaves = (torch.fft.rfftfreq(RATE, 1 / RATE).clamp_min(125) / 1000).log2()
    white = torch.fft.rfft(torch.randn(RATE, generator=generator))
    bands = torch.fft.irfft(white * (1 - (octaves - centres).abs()).clamp_min(0))
    slope = uniform(-0.25, 0.03, generator)
    rt60 = 2 ** (uniform(-2.2, 0.6, generator) + slope * centres + 0.15 * torch.randn(7, 1, generator=generator))
    onset = (seconds > uniform(0.003, 0.02, generator)).float()
    response = onset * (bands * 10 ** (-3 * seconds / rt60)).sum(0)
    response[0] = response.norm()
    return response
