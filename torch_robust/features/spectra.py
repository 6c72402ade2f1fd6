"""Short-time spectra with 40 ms windows, 20 ms apart, and their grouping into bands.

Bins are 25 Hz wide at every sample rate, so one model serves all rates. Spectra are real tensors
``(batch, time, 2, bins)`` of real and imaginary parts, because compilers and exporters shun complex ones.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_robust._utils import checks
from torch_robust._utils.padding import is_one_frame
from torch_robust.features import fourier

FRAMES_PER_SECOND = 50
# (bands, bins in each): single bins up to 2.4 kHz resolve the harmonics; the groups end at 4 and 8 kHz.
_GROUPS = (96, 1), (32, 2), (32, 5)
BANDS = sum(count for count, _ in _GROUPS)
BINS = sum(count * width for count, width in _GROUPS)
"""The bins above 0 Hz that the bands cover."""


def hop_at(sample_rate: int) -> int:
    return round(sample_rate / FRAMES_PER_SECOND)


def sine_window(width: int, like: Tensor) -> Tensor:
    """Its squares add up to one when frames overlap by half."""
    steps = torch.arange(width, dtype=like.dtype, device=like.device)
    return ((steps + 0.5) * (math.pi / width)).sin()


def in_hops(waveform: Tensor, hop: int) -> Tensor:
    """``(batch, samples)`` as ``(batch, time, hop)``, with zeros to fill the last."""
    if is_one_frame(waveform, before=hop - 1):  # ONNX would gather it sample by sample.
        return waveform[:, None]
    return pad(waveform, (0, hop - 1)).unfold(1, hop, hop)


def framed(samples: Tensor, hop: int) -> Tensor:
    """``(batch, samples)`` as ``(batch, time, 2 hop)``, padded so that every sample lies in two frames."""
    return pad(samples, (hop, 2 * hop - 1)).unfold(1, 2 * hop, hop)


def analyse(frames: Tensor, mask: Tensor) -> Tensor:
    """The spectra of frames, each without its DC offset.

    ``mask`` is one for a frame's samples and zero for its padding, which so adds no step to an offset.
    """
    hop = frames.shape[-1] // 2
    window = sine_window(2 * hop, frames)
    weights = mask * window.square()
    offset = (frames * weights).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True).clamp_min(1e-12)
    return fourier.transform((frames - offset) * (mask * window), 2 * hop, "forward").mT.contiguous()


def whole_spectra(waveform: Tensor, valid: Tensor, hop: int) -> tuple[Tensor, Tensor]:
    """The spectra of a zero-padded batch, and ``(batch, time, 1)`` that is one where a frame holds a valid sample."""
    checks.sound(waveform)
    mask = framed(valid.to(waveform.dtype), hop)
    return analyse(framed(waveform, hop), mask), mask.amax(-1, keepdim=True)


def synthesise(spectra: Tensor) -> Tensor:
    """Windowed frames, ready for ``overlap_added``."""
    frames = fourier.inverse(spectra.mT, "forward")
    return frames * sine_window(frames.shape[-1], frames)


def overlap_added(frames: Tensor, length: int) -> Tensor:
    """The first ``length`` of the samples that two frames cover."""
    hop = frames.shape[-1] // 2
    return (frames[:, :-1, hop:] + frames[:, 1:, :hop]).flatten(1).narrow(1, 0, length)


def covered_bins(spectra: Tensor) -> Tensor:
    """The spectra cut off, or filled up with zeros, at 8 kHz."""
    return spectra if spectra.shape[-1] == BINS + 1 else pad(spectra, (0, BINS + 1 - spectra.shape[-1]))


def _pooled(bins: Tensor, width: int) -> Tensor:
    return bins if width == 1 else bins.unflatten(-1, (-1, width)).mean(-1)


def band_means(bins: Tensor) -> Tensor:
    """``(..., BINS)`` to ``(..., BANDS)``."""
    parts = bins.split([count * width for count, width in _GROUPS], -1)
    return torch.cat([_pooled(part, width) for part, (_, width) in zip(parts, _GROUPS, strict=True)], -1)


def band_widths(device: torch.device | None = None) -> Tensor:
    """In bins."""
    return torch.cat([torch.full((count,), width, device=device) for count, width in _GROUPS])


def band_of_bins() -> Tensor:
    """The band of each bin from 0 Hz to 8 kHz. The one at 0 Hz goes with the first."""
    return pad(torch.arange(BANDS).repeat_interleave(band_widths()), (1, 0))


def power(spectra: Tensor) -> Tensor:
    return (spectra * spectra).sum(-2)
