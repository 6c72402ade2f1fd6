"""A change of sample rate that is batched and differentiable, and stays on the device."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

# The edge of the low-pass filter as shares of the lower Nyquist frequency. They match soxr, which reads our files.
_CUTOFF = 0.9568
_TRANSITION = 0.0163
_GUARD_SECONDS = 0.05  # Longer than the filter rings, so the two ends of a circular transform never meet.


def resampled_length(samples: Tensor, rate: int, new_rate: int) -> Tensor:
    return (2 * samples * new_rate + rate) // (2 * rate)


def resampled(waveform: Tensor, rate: int, new_rate: int, round_up: Callable[[int], int] | None = None) -> Tensor:
    """Zero-padded ``(batch, samples)`` at ``new_rate``. Unlike a polyphase table, it costs no more at odd ratios.

    ``round_up`` can lengthen the transform to a size that is fast.
    """
    if rate == new_rate:
        return waveform
    samples = waveform.shape[1]
    period = rate // math.gcd(rate, new_rate)
    periods = math.ceil((samples + _GUARD_SECONDS * rate) / period)
    size = period * (periods if round_up is None else round_up(periods))
    new_size = size * new_rate // rate
    bins = min(size, new_size) // 2 + 1
    frequency = torch.arange(bins, dtype=waveform.dtype, device=waveform.device) * (2 / min(size, new_size))
    low_pass = torch.erfc((frequency - _CUTOFF) / _TRANSITION) / 2
    spectrum = torch.fft.rfft(waveform, size, norm="forward")[:, :bins] * low_pass
    return torch.fft.irfft(spectrum, new_size, norm="forward")[:, : (2 * samples * new_rate + rate) // (2 * rate)]
