"""The features of Whisper and NeMo. Both centre a frame on every hop, and both normalise over the utterance."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.exporting import larger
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

    frames = extended.unfold(1, len(window), hop).narrow(1, 0, larger(samples // hop, 1))
    return in_chunks(power, frames, cost=extended.shape[0] * size, dim=1)[0]


def _mirrored(waveform: Tensor, ends: Tensor, width: int, samples: int) -> Tensor:
    """The ``samples`` with half a window either side. Each utterance is mirrored at its start, and at its own end."""
    indices = (torch.arange(samples + width, device=waveform.device) - width // 2).abs()
    indices = indices.minimum(2 * (ends[:, None] - 1) - indices).clamp(0, waveform.shape[1])
    return pad(waveform, (0, 1)).gather(1, indices)


def _whisper_scale(power: Tensor) -> Tensor:
    decades = power.clamp_min(_WHISPER_FLOOR).log10()
    decades = decades.maximum(decades.amax((1, 2), keepdim=True) - _WHISPER_DECADES)
    return (decades + 4) / 4


@full_precision
def whisper(waveform: Tensor, valid: Tensor, window: Tensor, filters: Tensor, hop: int) -> Tensor:
    """Of a zero-padded batch, as in Radford et al. (2023)."""
    samples = waveform.shape[1]
    counts = valid.sum(1)
    power = _mel_power(_mirrored(waveform, counts, len(window), samples), window, filters, hop, samples)
    valid_frames = valid_steps(power, counts // hop)
    return masked(_whisper_scale(masked(power, valid_frames)), valid_frames)


@full_precision
def unpadded_whisper(waveform: Tensor, window: Tensor, filters: Tensor, hop: int) -> Tensor:
    """Of clips that all fill the batch and are longer than a window. It saves the operations of masking."""
    half = len(window) // 2
    mirrored = torch.cat([waveform[:, 1 : half + 1].flip(1), waveform, waveform[:, -half - 1 : -1].flip(1)], 1)
    return _whisper_scale(_mel_power(mirrored, window, filters, hop, waveform.shape[1]))


@full_precision
def padded_whisper(waveform: Tensor, valid: Tensor, window: Tensor, filters: Tensor, hop: int, least: int) -> Tensor:
    """As if silence made each utterance at least ``least`` samples long. Frames that hold only that cost no FFT."""
    ends = valid.sum(1).clamp_min(least)
    reached = waveform.shape[1] + len(window)
    power = _mel_power(_mirrored(waveform, ends, len(window), reached), window, filters, hop, reached)
    frames = larger(waveform.shape[1], least) // hop
    power = pad(power, (0, 0, 0, frames - power.shape[1]))
    return _whisper_scale(masked(power, valid_steps(power, ends // hop)))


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
