"""Whines, beeps and bands of noise, which leave the rest of the spectrum clean.

Without them in training, a model takes a few clean bands as a sign that there is nothing to remove.
"""

import math

import torch
from torch import Generator, Tensor

from torch_robust.data.mixing import pick, uniform
from torch_robust.data.noises import at_unit_power, random_curve
from torch_robust.data.read_speech import RATE
from torch_robust.experiments.feeding.scenes import SAMPLES, sometimes

_LOWEST_BAND = 100
_LOWEST_TONE = 850  # A lower one could be a sung note.


def _centre(lowest: float, generator: Generator) -> float:
    """In Hz, with a density between a linear and a logarithmic one."""
    return uniform(math.sqrt(lowest), math.sqrt(7900), generator) ** 2


def _tone(generator: Generator) -> Tensor:
    drift = 10 ** uniform(-2.5, -0.5, generator) if sometimes(0.35, generator) else 0
    curve = random_curve(2 + pick(12, generator), SAMPLES, generator)
    hertz = _centre(_LOWEST_TONE, generator) * (drift * curve).exp()
    return (2 * math.pi * (hertz.clamp_max(7950).double().cumsum(0) / RATE).frac().float()).sin()


def _band(generator: Generator) -> Tensor:
    octaves = (torch.fft.rfftfreq(SAMPLES, 1 / RATE).clamp_min(1) / _centre(_LOWEST_BAND, generator)).log2()
    half_width = 2 ** uniform(-5, 0, generator)
    response = 1 / (1 + (octaves / half_width).abs() ** uniform(2, 8, generator))
    return torch.fft.irfft(response * torch.fft.rfft(torch.randn(SAMPLES, generator=generator)))


def _beeping(generator: Generator) -> Tensor:
    """An envelope that switches on and off, up to eight times a second."""
    cycles = 2 ** uniform(-0.5, 3, generator) * torch.arange(SAMPLES) / RATE + uniform(0, 1, generator)
    return (2 ** uniform(2, 8, generator) * ((2 * math.pi * cycles).sin() + uniform(-0.8, 0.6, generator))).clamp(0, 1)


def narrowband_noise(generator: Generator) -> Tensor:
    """A scene's length of one or two tones or bands, at unit power."""
    noise = torch.zeros(SAMPLES)
    for _ in range(2 if sometimes(0.25, generator) else 1):
        source = _tone if sometimes(0.6, generator) else _band
        noise += uniform(0.3, 1, generator) * at_unit_power(source(generator))
    return at_unit_power(noise * _beeping(generator) if sometimes(0.25, generator) else noise)
