"""Levels, noise at a set SNR, and a handset's channel."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_robust._utils.precision import widest

_SILENCE = 1e-20
_BLOCK = 256


def energy(signal: Tensor) -> Tensor:
    """Along the last axis, in one pass."""
    return torch.linalg.vector_norm(signal, dim=-1).square()


def _total(values: Tensor) -> Tensor:
    """Along the last axis. In float32, the amount of padding would change its rounding."""
    return widest(values).sum(-1, keepdim=True).to(values.dtype)


def _whole_energy(signal: Tensor) -> Tensor:
    """``(..., 1)``, summed block by block, so that padding leaves its rounding alone."""
    count = signal.shape[-1] // _BLOCK
    blocks, rest = signal.tensor_split([count * _BLOCK], -1)
    return _total(torch.cat([energy(blocks.unflatten(-1, (count, _BLOCK))), energy(rest)[..., None]], -1))


def _frame_powers(waveform: Tensor, sample_rate: int, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Power of each whole 10 ms frame of ``(..., samples)``, and whether it is active: within 25 dB of the loudest.

    A waveform that is shorter than a frame counts as one. Padding must be zero.
    """
    width = max(1, sample_rate // 100)
    samples = waveform.shape[-1]
    if samples < width:
        waveform = pad(waveform, (0, width - samples))
    energies = energy(waveform.unfold(-1, width, width))
    counts = energies.new_full((1,), samples, dtype=torch.int64) if lengths is None else lengths[:, None]
    is_whole = torch.arange(energies.shape[-1], device=waveform.device) < (counts // width).clamp_min(1)
    powers = energies * is_whole / counts.clamp(1, width)
    return powers, is_whole & (powers >= powers.amax(-1, keepdim=True) * 10**-2.5)


def active_powers(waveform: Tensor, sample_rate: int, lengths: Tensor | None = None) -> Tensor:
    """``(..., 1)``: the mean power over the active 10 ms frames, so that pauses do not lower it."""
    powers, active = _frame_powers(waveform, sample_rate, lengths)
    return _total(powers * active) / active.sum(-1, keepdim=True).clamp_min(1)


def active_power(waveform: Tensor, sample_rate: int) -> float:
    return float(active_powers(waveform, sample_rate))


def active_span(waveform: Tensor, sample_rate: int) -> tuple[int, int]:
    """The samples at which the first active frame starts and the last ends."""
    frames = _frame_powers(waveform, sample_rate)[1].nonzero()[:, 0]
    return int(frames[0]) * (sample_rate // 100), (int(frames[-1]) + 1) * (sample_rate // 100)


def pauses_of(waveform: Tensor, sample_rate: int, speech: Tensor | None = None) -> Tensor:
    """All that lies over 0.1 s from any frame within 20 dB of the speech, joined. A noisy one needs its ``speech``."""
    speech = waveform if speech is None else speech
    powers, _ = _frame_powers(speech, sample_rate)
    is_loud = (powers > active_power(speech, sample_rate) / 100).float()
    is_pause = torch.nn.functional.max_pool1d(is_loud[None], 21, 1, 10)[0] == 0
    return waveform[: len(powers) * (sample_rate // 100)].unflatten(0, (len(powers), -1))[is_pause].flatten()


def uniform(low: float, high: float, generator: torch.Generator) -> float:
    return low + (high - low) * float(torch.rand((), generator=generator))


def pick(count: int, generator: torch.Generator) -> int:
    return int(torch.randint(count, (), generator=generator))


def excerpt(noise: Tensor, length: int, generator: torch.Generator) -> Tensor:
    """A random stretch of a recording, which repeats if it is too short."""
    if len(noise) < length:
        noise = noise.repeat(length // len(noise) + 2)
    start = pick(len(noise) - length + 1, generator)
    return noise[start : start + length]


def noise_gain(
    speech: Tensor, noise: Tensor, snr: Tensor | float, sample_rate: int, lengths: Tensor | None = None
) -> Tensor:
    """``(..., 1)``: what brings each noise to ``snr`` dB below its speech's active frames. Padding must be zero."""
    counts = max(1, noise.shape[-1]) if lengths is None else lengths[:, None].clamp_min(1)
    noise_power = _whole_energy(noise) / counts
    speech_power = active_powers(speech, sample_rate, lengths)
    return speech_power.clamp_min(_SILENCE).sqrt() * noise_power.clamp_min(_SILENCE).rsqrt() * 10 ** (-snr / 20)


def add_noise(speech: Tensor, noise: Tensor, snr: float, sample_rate: int) -> Tensor:
    """Mix speech and noise at an SNR.

    Args:
        speech, noise: ``(samples,)``, equally long.
        snr: In dB. The speech's power is that of its active frames, so pauses do not lower it.
        sample_rate: Of both.

    Returns:
        The ``(samples,)`` sum, with the speech at its own level.

    Example:
        >>> speech = torch.ones(8000)
        >>> noisy = add_noise(speech, torch.randn(8000), 20, 8000)
        >>> round((noisy - speech).square().mean().item(), 4)
        0.01
    """
    if speech.dim() != 1 or noise.shape[-1:] != speech.shape:
        raise ValueError(
            "speech and noise must be (samples,) and equally long, "
            f"got {tuple(speech.shape)} and {tuple(noise.shape)}; for a batch, use simulation.AddNoise"
        )
    return speech + noise * noise_gain(speech, noise, snr, sample_rate)


def handset(waveform: Tensor, sample_rate: int) -> Tensor:
    """A zero-phase band-pass from 300 to 3,400 Hz (second order) that rises 3 dB an octave; unity at 1 kHz."""
    size = 1 << (len(waveform) + sample_rate // 10).bit_length()
    hertz = torch.fft.rfftfreq(size, 1 / sample_rate).clamp_min(1e-3)
    gain = (hertz / 1000 / (1 + (300 / hertz) ** 4) / (1 + (hertz / 3400) ** 4)).sqrt()
    return torch.fft.irfft(torch.fft.rfft(waveform, size) * gain, size)[: len(waveform)]
