"""Synthetic noises, and those that are put together from recordings. Each is a clip of five seconds."""

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from torch_robust.data.mixing import excerpt, pick, uniform
from torch_robust.data.noises import at_unit_power, random_curve, varied_noise
from torch_robust.data.read_speech import RATE

_SAMPLES = 5 * RATE
_LOWEST_BAND = 100
_LOWEST_TONE = 850  # A lower one could be a sung note.


def _centre(lowest: float, generator: Generator) -> float:
    """In Hz, with a density between a linear and a logarithmic one."""
    return uniform(math.sqrt(lowest), math.sqrt(7900), generator) ** 2


def _tone(generator: Generator) -> Tensor:
    drift = 10 ** uniform(-2.5, -0.5, generator) if uniform(0, 1, generator) < 0.35 else 0
    curve = random_curve(2 + pick(12, generator), _SAMPLES, generator)
    hertz = _centre(_LOWEST_TONE, generator) * (drift * curve).exp()
    return (2 * math.pi * (hertz.clamp_max(7950).double().cumsum(0) / RATE).frac().float()).sin()


def _band(generator: Generator) -> Tensor:
    octaves = (torch.fft.rfftfreq(_SAMPLES, 1 / RATE).clamp_min(1) / _centre(_LOWEST_BAND, generator)).log2()
    half_width = 2 ** uniform(-5, 0, generator)
    response = 1 / (1 + (octaves / half_width).abs() ** uniform(2, 8, generator))
    return torch.fft.irfft(response * torch.fft.rfft(torch.randn(_SAMPLES, generator=generator)))


def _beeping(generator: Generator) -> Tensor:
    """An envelope that switches on and off, up to eight times a second."""
    cycles = 2 ** uniform(-0.5, 3, generator) * torch.arange(_SAMPLES) / RATE + uniform(0, 1, generator)
    return (2 ** uniform(2, 8, generator) * ((2 * math.pi * cycles).sin() + uniform(-0.8, 0.6, generator))).clamp(0, 1)


def narrowband(generator: Generator) -> Tensor:
    """One or two whines, beeps or bands. Without these, a model takes a few clean bands for a sign of no noise."""
    noise = torch.zeros(_SAMPLES)
    for _ in range(2 if uniform(0, 1, generator) < 0.25 else 1):
        source = _tone if uniform(0, 1, generator) < 0.6 else _band
        noise += uniform(0.3, 1, generator) * at_unit_power(source(generator))
    return at_unit_power(noise * _beeping(generator) if uniform(0, 1, generator) < 0.25 else noise)


def _motor(generator: Generator) -> Tensor:
    """A hum, whine or siren: harmonics of a pitch that is steady or drifts, over noise that pulses with it."""
    knots = torch.randn(1, 1, 2 + pick(8, generator), generator=generator)
    drift = torch.nn.functional.interpolate(knots, _SAMPLES, mode="linear")[0, 0] * 10 ** uniform(-3.5, -0.8, generator)
    hertz = 2 ** uniform(4, 10.5, generator) * drift.double().exp()
    period = torch.randn(256, dtype=torch.complex64, generator=generator)
    period *= torch.arange(1, 257) ** -uniform(0.3, 2, generator)
    period[0] = 0
    period[int(RATE / 2 / hertz.max()) + 1 :] = 0
    table = torch.fft.irfft(period, 8192)
    tone = table[((hertz.cumsum(0) / RATE).frac() * 8192).long()] / table.std()
    hiss = torch.randn(_SAMPLES, generator=generator) * (1 + uniform(0, 1, generator) * tone)
    return tone + 10 ** uniform(-2, 0, generator) * hiss


def synthetic(generator: Generator) -> Tensor:
    return _motor(generator) if pick(5, generator) == 0 else varied_noise([], _SAMPLES, RATE, generator)


def babble(utterances: Sequence[Tensor], generator: Generator) -> Tensor:
    """Of 4 to 23 voices."""
    result = torch.zeros(_SAMPLES)
    for _ in range(round(2 ** uniform(2, 4.5, generator))):
        utterance = utterances[pick(len(utterances), generator)]
        result.add_(excerpt(utterance, _SAMPLES, generator), alpha=uniform(0.5, 1, generator))
    return result


def struck(notes: Sequence[Tensor], generator: Generator) -> Tensor:
    """A few drums, notes or knocks, each struck again and again."""
    result = torch.zeros(_SAMPLES)
    for _ in range(1 + pick(4, generator)):
        note = notes[pick(len(notes), generator)]
        for _ in range(1 + pick(min(16, 2 * _SAMPLES // len(note) + 1), generator)):
            start = pick(_SAMPLES, generator)
            result[start : start + len(note)].add_(note[: _SAMPLES - start], alpha=uniform(0.2, 1, generator))
    return result
