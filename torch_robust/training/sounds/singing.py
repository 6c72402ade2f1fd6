"""High and sung voices, made by giving real speech's spectral envelope another source."""

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor
from torch.nn.functional import interpolate

from torch_robust.data.mixing import excerpt, pick, uniform
from torch_robust.data.noises import random_curve
from torch_robust.data.read_speech import RATE

_SECONDS = 5
_WINDOW = 512
_HOP = 128
_ENVELOPE_QUEFRENCIES = 30


def _pitch(length: int, is_held: bool, generator: Generator) -> Tensor:
    """In Hz: a speaking voice's contour, or notes with more or less vibrato."""
    centre = 2 ** uniform(math.log2(75), math.log2(800), generator)
    if not is_held and pick(4, generator) == 0:
        return centre * 2 ** (0.2 * random_curve(4 * _SECONDS, length, generator))
    notes = torch.randint(-5, 6, (1, 1, 1 + pick(6 if is_held else 14, generator)), generator=generator).float()
    glide = 2 + pick(6, generator)
    semitones = interpolate(interpolate(notes, 400).unfold(2, glide, 1).mean(3), length, mode="linear")[0, 0]
    vibrato = (torch.arange(length) * (2 * math.pi * uniform(4, 7, generator) / RATE)).sin()
    jitter = random_curve(30 * _SECONDS, length, generator)
    depth = max(0, uniform(-0.3, 0.4 if is_held else 0.9, generator))
    semitones = semitones + depth * vibrato + uniform(0, 0.3, generator) ** 2 * jitter
    return centre * 2 ** (semitones / 12)


def _pulses(hertz: Tensor) -> Tensor:
    """All harmonics below the Nyquist frequency at equal strength, with unit power."""
    phase = 2 * math.pi * (hertz.double().cumsum(0) / RATE).frac().float()
    harmonics = torch.arange(1, int(RATE / 2 / hertz.min()) + 1)[:, None]
    strengths = ((RATE / 2 - harmonics * hertz) / 300).clamp(0, 1)
    return (strengths * (harmonics * phase).cos()).sum(0) * (4 * hertz / RATE).sqrt()


def _softness(hertz: float, generator: Generator) -> Tensor:
    """A gain for each bin. A soft or high voice has little but its fundamental, and then resembles a whine."""
    harmonic = torch.fft.rfftfreq(_WINDOW, 1 / RATE)[:, None] / hertz
    return (1 + harmonic**2) ** -max(0, uniform(-1, 1.3, generator))


def _vowel(speech: Tensor, generator: Generator) -> Tensor:
    """20 to 160 ms from a loud place."""
    length = int(0.02 * RATE * 2 ** uniform(0, 3, generator))
    start = int(torch.multinomial(speech[:-length].square() + 1e-9, 1, generator=generator))
    return speech[start : start + length]


def sung(utterances: Sequence[Tensor], generator: Generator) -> Tensor:
    """Five seconds with the sounds of an utterance drawn out up to sixteen times, or with one vowel held throughout."""
    length = _SECONDS * RATE
    speech = excerpt(utterances[pick(len(utterances), generator)], length, generator)
    window = torch.hann_window(_WINDOW)

    def spectra(waveform: Tensor) -> Tensor:
        return torch.stft(waveform, _WINDOW, _HOP, window=window, return_complex=True)

    is_held = pick(5, generator) < 2
    slowing = 2 ** (4 * uniform(0, 1, generator) ** 1.5)
    sounds = _vowel(speech, generator) if is_held else excerpt(speech, int(length / slowing), generator)
    power = spectra(sounds).abs().square()
    cepstra = torch.fft.irfft((power + 1e-8).log(), dim=0)
    cepstra[_ENVELOPE_QUEFRENCIES : 1 - _ENVELOPE_QUEFRENCIES] = 0
    log_envelope = torch.fft.rfft(cepstra, dim=0).real / 2
    voicing = power[: _WINDOW // 6].sum(0, keepdim=True) / (power.sum(0, keepdim=True) + 1e-8)

    hertz = _pitch(length, is_held, generator)
    pulses = spectra(_pulses(hertz))
    breath = spectra(torch.randn(length, generator=generator))
    stretched = interpolate(torch.cat([voicing, log_envelope])[None], pulses.shape[1], mode="linear")[0]
    voiced = 1 if is_held else (3 * stretched[:1] - 1).clamp(0, 1)
    source = voiced * pulses + (1 - voiced + 10 ** uniform(-2.3, -0.8, generator)) * breath
    source = source * _softness(float(hertz.mean()), generator)
    return torch.istft(source * stretched[1:].exp(), _WINDOW, _HOP, window=window, length=length)
