"""The features of Whisper and NeMo. Both centre a frame on every hop, and both normalise over the utterance."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.padding import masked, time_mean, valid_steps
from torch_robust._utils.precision import full_precision
from torch_robust.features import fourier

_WHISPER_FLOOR = 1e-10
_WHISPER_DECADES = 8.0
_NEMO_GUARD = 2.0**-24
_NEMO_EPSILON = 1e-5


def _mel_power(extended: Tensor, window: Tensor, filters: Tensor, hop: int, samples: int) -> Tensor:
    """One frame for each whole hop of the ``samples``, and at least one. ``extended`` starts half a window early."""
    size = 2 * (filters.shape[0] - 1)

    def power(frames: Tensor) -> tuple[Tensor]:
        return (fourier.transform(frames * window.to(frames.dtype), size).square().sum(-1) @ filters.to(frames.dtype),)

    frames = extended.unfold(1, len(window), hop).narrow(1, 0, torch.sym_max(samples // hop, 1))
    return in_chunks(power, frames, cost=extended.shape[0] * size, dim=1)[0]


@full_precision
def whisper(waveform: Tensor, valid: Tensor, window: Tensor, filters: Tensor, hop: int) -> Tensor:
    """Of a zero-padded batch, as in Radford et al. (2023)."""
    samples = waveform.shape[1]
    counts = valid.sum(1, keepdim=True)
    # Each utterance is mirrored at its own ends.
    indices = (torch.arange(samples + len(window), device=waveform.device) - len(window) // 2).abs()
    indices = indices.minimum(2 * (counts - 1) - indices).clamp_min(0)
    power = _mel_power(pad(waveform, (0, 1)).gather(1, indices), window, filters, hop, samples)

    valid_frames = valid_steps(power, counts[:, 0] // hop)
    decades = masked(power, valid_frames).clamp_min(_WHISPER_FLOOR).log10()
    decades = decades.maximum(decades.amax((1, 2), keepdim=True) - _WHISPER_DECADES)
    return masked((decades + 4) / 4, valid_frames)


@full_precision
def nemo(waveform: Tensor, valid: Tensor, window: Tensor, filters: Tensor, hop: int, preemphasis: float) -> Tensor:
    """Of a zero-padded batch, as NeMo's recognisers have them in evaluation, which is without dither."""
    emphasised = masked(waveform - preemphasis * pad(waveform, (1, -1)), valid) if waveform.shape[1] else waveform
    before = (len(window) + 1) // 2
    power = _mel_power(pad(emphasised, (before, before)), window, filters, hop, waveform.shape[1])

    counts = valid.sum(1) // hop
    valid_frames = valid_steps(power, counts)
    log_mel = (power + _NEMO_GUARD).log()
    log_mel = log_mel - log_mel[:, :1]  # So that a constant band is zero exactly, and not rounding over the epsilon.
    centred = masked(log_mel - time_mean(log_mel, valid_frames), valid_frames)
    variance = centred.square().sum(1, keepdim=True) / (counts - 1).clamp_min(1)[:, None, None]
    return centred / (variance.clamp_min(1e-20).sqrt() + _NEMO_EPSILON)
