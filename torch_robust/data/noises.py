"""Noises by name: synthetic ones, the benchmark's recordings, or the user's files."""

import math
import zlib
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torch_robust.data import collections, sources
from torch_robust.data.audio import audio_files, read_audio
from torch_robust.data.mixing import excerpt, pick, uniform


def seeded(*key: object) -> torch.Generator:
    """A generator that depends on the key alone, on every machine and in every process."""
    return torch.Generator().manual_seed(zlib.crc32(repr(key).encode(errors="replace")))


def random_curve(knots: int, length: int, generator: torch.Generator) -> Tensor:
    """A random piecewise-linear curve of about unit size."""
    return interpolate(torch.randn(1, 1, knots, generator=generator), length, mode="linear", align_corners=True)[0, 0]


def at_unit_power(waveform: Tensor) -> Tensor:
    return waveform / waveform.square().mean().sqrt().clamp_min(1e-10)


def coloured(waveform: Tensor, sample_rate: int, slope: float, ripple: Tensor | float = 0.0) -> Tensor:
    """Tilt a spectrum by ``slope`` dB an octave, and add ``ripple`` dB, given over a warped frequency axis."""
    size = 1 << (len(waveform) - 1).bit_length()
    hertz = torch.fft.rfftfreq(size, 1 / sample_rate)
    if isinstance(ripple, Tensor):
        ripple = ripple[((hertz / hertz[-1]).sqrt() * (len(ripple) - 1)).long()]
    gain = 10 ** ((slope * (hertz.clamp_min(60) / 1000).log2() + ripple) / 20)
    return at_unit_power(torch.fft.irfft(torch.fft.rfft(waveform, size) * gain, size)[: len(waveform)])


def random_equalizer(
    waveform: Tensor,
    sample_rate: int,
    slopes: tuple[float, float],
    generator: torch.Generator,
    ripple: float = 8,
) -> Tensor:
    """A random tilt within ``slopes`` dB an octave and random bumps of up to about ``ripple`` dB, at unit power."""
    bumps = uniform(0, ripple, generator) * random_curve(3 + pick(12, generator), 256, generator)
    return coloured(waveform, sample_rate, uniform(*slopes, generator), bumps)


def _steady(length: int, sample_rate: int, generator: torch.Generator) -> Tensor:
    return random_equalizer(torch.randn(length, generator=generator), sample_rate, (-8, 2), generator)


def _modulated(length: int, sample_rate: int, generator: torch.Generator) -> Tensor:
    knots = 2 + int(length / sample_rate * 2 ** uniform(-1, 3.5, generator))
    envelope = 10 ** (uniform(2, 8, generator) * random_curve(knots, length, generator) / 20)
    return at_unit_power(_steady(length, sample_rate, generator) * envelope)


def _events(
    length: int, sample_rate: int, rate: float, seconds: float, generator: torch.Generator
) -> list[tuple[int, Tensor]]:
    """Starts and decaying envelopes of about ``rate`` events a second, each ringing for about ``seconds``."""
    events = []
    for _ in range(1 + int(rate * length / sample_rate)):
        start = pick(length, generator)
        decay = seconds * sample_rate * 2 ** uniform(-1, 1, generator)
        steps = torch.arange(min(length - start, int(5 * decay) + 1))
        events.append((start, (-steps / decay).exp() * 10 ** uniform(-0.7, 0, generator)))
    return events


def _bursts(length: int, sample_rate: int, generator: torch.Generator) -> Tensor:
    envelope = torch.full((length,), 10 ** uniform(-2, -0.7, generator))
    rate = 2 ** uniform(0, 4, generator)
    seconds = 2 ** uniform(-8.5, -3.5, generator)
    for start, event in _events(length, sample_rate, rate, seconds, generator):
        envelope[start : start + len(event)] += event
    return at_unit_power(
        random_equalizer(torch.randn(length, generator=generator), sample_rate, (-4, 4), generator) * envelope
    )


def _tones(length: int, sample_rate: int, generator: torch.Generator) -> Tensor:
    """Struck notes: harmonic like an instrument's, or not, like a dish's."""
    result = torch.zeros(length)
    harmonic = pick(3, generator) > 0
    seconds = 2 ** (uniform(-4, -1.5, generator) if harmonic else uniform(-6.5, -3, generator))
    for start, event in _events(length, sample_rate, 2 ** uniform(1, 3.3, generator), seconds, generator):
        ratios = torch.arange(1.0, 7) if harmonic else 1 + 4 * torch.rand(6, generator=generator)
        hertz = ratios * 2 ** (uniform(5.7, 10, generator) if harmonic else uniform(8, 11, generator))
        strengths = torch.rand(6, generator=generator) * ratios ** -uniform(0, 2, generator) * (hertz < sample_rate / 2)
        phases = hertz[:, None] * (2 * math.pi / sample_rate) * torch.arange(len(event))
        result[start : start + len(event)] += event * (strengths @ phases.sin())
    return at_unit_power(
        at_unit_power(result) + 10 ** uniform(-2, -0.5, generator) * _steady(length, sample_rate, generator)
    )


SYNTHETIC = {
    "white": lambda length, rate, generator: torch.randn(length, generator=generator),
    "pink": lambda length, rate, generator: coloured(torch.randn(length, generator=generator), rate, -3),
    "brown": lambda length, rate, generator: coloured(torch.randn(length, generator=generator), rate, -6),
    "modulated": _modulated,
    "bursts": _bursts,
    "tones": _tones,
}
RECORDED = "train", "extra", "test-a", "test-b"
_HELD_OUT = "noise:dev"


def files_of(name: str) -> list[Path]:
    if name == _HELD_OUT:
        return collections.dev_noise_files()
    if name.startswith("noise:") and name.removeprefix("noise:").split("/")[0] in RECORDED:
        path = sources.locate("noise") / name.removeprefix("noise:")
        path = path if path.is_dir() else path.with_suffix(".flac")
    else:
        path = Path(name).expanduser()
    files = audio_files(path) if path.is_dir() else [path] if path.exists() else []
    if not files:
        known = ", ".join([*SYNTHETIC, *(f"noise:{folder}" for folder in RECORDED), _HELD_OUT])
        raise ValueError(f"the noise {name!r} is neither audio on disk nor one of {known}")
    return files


def load_noises(names: Sequence[str], sample_rate: int, purpose: str) -> dict[str, Tensor]:
    """Recordings by short name.

    A name is a synthetic kind ("white"), a benchmark folder or file ("noise:test-a", "noise:test-a/babble"),
    or the path of a file or folder. Synthetic noise differs with ``purpose``, so no test has training noise.
    """
    noises: dict[str, Tensor] = {}
    for name in names:
        if name in SYNTHETIC:
            noises[name] = SYNTHETIC[name](20 * sample_rate, sample_rate, seeded(name, purpose))
            continue
        for file in files_of(name):
            noise = read_audio(file, sample_rate)
            if not noise.any():
                raise ValueError(f"the noise {file} is silent, so it cannot be mixed at an SNR")
            noises[file.stem if file.stem not in noises else f"{file.stem}-{len(noises)}"] = noise
    return noises


def varied_noise(recordings: Sequence[Tensor], length: int, sample_rate: int, generator: torch.Generator) -> Tensor:
    """One or two of: a recording at another speed and colour, and steady, modulated, bursting or tonal noise."""

    def layer() -> Tensor:
        if not (recordings and pick(2, generator)):
            synthesise = (_steady, _modulated, _bursts, _tones)[pick(4, generator)]
            return synthesise(length, sample_rate, generator)
        recording = recordings[pick(len(recordings), generator)]
        speed = 2 ** uniform(-0.4, 0.4, generator)
        piece = excerpt(recording, int(length * speed) + 1, generator)
        if pick(3, generator) == 0:
            return at_unit_power(excerpt(piece, length, generator))
        stretched = interpolate(piece[None, None], length, mode="linear")[0, 0]
        return random_equalizer(stretched, sample_rate, (-3, 3), generator)

    noise = layer()
    if pick(3, generator) == 0:
        noise = noise + 10 ** uniform(-0.75, 0, generator) * layer()
    return noise
