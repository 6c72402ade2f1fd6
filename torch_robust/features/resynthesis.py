"""From a gain on mel bands back to a waveform."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_robust._utils.chunking import in_blocks, is_plain_inference
from torch_robust._utils.padding import masked, valid_steps
from torch_robust._utils.precision import full_precision, widened
from torch_robust.features import fourier
from torch_robust.features.mel import MelFrontEnd

_OVERLAP = 3  # Windows are three hops long: 30 ms against the analysis's 25.
_BLOCK_FRAMES = 4000


def _bands_to_bins(centres: Tensor, hertz: Tensor) -> Tensor:
    """``(bands, bins)`` linear interpolation, flat beyond the outer bands."""
    rising = ((hertz - centres[:-1, None]) / centres.diff()[:, None]).clamp(0, 1)
    return pad(rising, (0, 0, 1, 0), value=1.0) - pad(rising, (0, 0, 0, 1))


@full_precision
def apply_gain(
    waveform: Tensor,
    gain: Tensor,
    frame_lengths: Tensor,
    front_end: MelFrontEnd,
    *,
    lengths: Tensor | None = None,
    sample_rate: int | None = None,
) -> Tensor:
    """Filter ``(batch, samples)`` by a ``(batch, time, bands)`` amplitude gain on ``front_end``'s frames.

    The waveform may have another ``sample_rate`` than the front end: gains are placed by time and
    frequency. A gain of one gives the waveform back, as does an utterance too short to have frames.
    """
    valid = valid_steps(waveform, lengths)
    waveform = masked(widened(waveform), valid)
    rate = sample_rate or front_end.sample_rate
    hop = round(front_end.hop * rate / front_end.sample_rate)
    width = _OVERLAP * hop
    margin = width - hop
    frames = pad(waveform, (margin, width)).unfold(1, width, hop)
    window = torch.hann_window(width, dtype=waveform.dtype, device=waveform.device).sqrt()
    size = 1 << (width - 1).bit_length()

    # Each frame takes the gain of the front end's nearest one, and each bin that of the bands around it.
    starts = torch.arange(frames.shape[1], device=waveform.device) * hop - margin
    middles = (starts + width // 2) * front_end.sample_rate // rate
    nearest = (middles - (front_end.width - front_end.hop) // 2) // front_end.hop
    nearest = torch.minimum(nearest, frame_lengths[:, None] - 1).clamp_min(0)
    hertz = torch.arange(size // 2 + 1, dtype=waveform.dtype, device=waveform.device) * (rate / size)
    spread = _bands_to_bins(front_end.centres_hz.to(waveform.dtype), hertz)

    def filtered(frames: Tensor, nearest: Tensor) -> Tensor:
        """``(batch, hops, hop)``, from the start of the first frame."""
        own = masked(gain.gather(1, nearest[..., None].expand(-1, -1, gain.shape[2])), frame_lengths > 0, 1.0)
        spectra = fourier.transform(frames * window, size) * (own.to(waveform.dtype) @ spread)[..., None]
        frames = fourier.inverse(spectra)[..., :width] * window * (2 / _OVERLAP)
        thirds = frames.unflatten(2, (_OVERLAP, hop)).unbind(2)
        shifted = [pad(part, (0, 0, shift, _OVERLAP - 1 - shift)) for shift, part in enumerate(thirds)]
        return torch.stack(shifted).sum(0)

    def block(first: int, last: int) -> tuple[Tensor]:
        return (filtered(frames[:, first:last], nearest[:, first:last])[:, : last - first],)

    if is_plain_inference([waveform, gain]):
        (added,) = in_blocks(block, frames.shape[1], _BLOCK_FRAMES, _OVERLAP - 1)
    else:
        added = filtered(frames, nearest)
    return masked(added.flatten(1).narrow(1, margin, waveform.shape[1]), valid)
