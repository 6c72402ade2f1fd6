"""Telling a recording with a talker in each channel, such as a call, from ordinary stereo."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torch_robust.recognition.pretrained.activity import HOP, detect
from torch_robust.recognition.pretrained.windows import in_context

_FRAMES = 21  # Over which two channels are compared.
_SAME_SOUND = 0.5  # The cosine between their magnitude spectra.
_SAME_WAVEFORM = 0.95
_DOMINANCE = 10  # A ratio of powers, by which a talker belongs to one of two channels that hear them.
_SPEECH = 0.9
_LEAST_OWN_SHARE = 0.05  # Of its speech. A channel with less only hears the others.
_TINY = 1e-30


class _Frames(NamedTuple):
    """Each is ``(channels, frames)``, and true or false."""

    speech: Tensor
    own: Tensor
    """What the other channels lack, or have only faintly."""
    shared: Tensor
    """What another has about as loud."""
    crosstalk: Tensor
    """What another has louder."""


def _is_one_signal(block: Tensor) -> bool:
    """Most stereo is, and so needs no network."""
    products = block.T @ block
    norms = products.diagonal().sqrt()
    is_alike = products.abs() >= _SAME_WAVEFORM * norms * norms[:, None]
    return bool(is_alike.all() & (_DOMINANCE * norms.min() ** 2 >= norms.max() ** 2))


def _products(speech: Tensor, frames: int) -> Tensor:
    """``(channels, channels, frames)`` of the magnitude spectra, so that a delay or a room changes little."""
    emphasised = pad(speech.diff(), (HOP // 2 + 1, 2 * HOP))
    window = torch.hann_window(2 * HOP, device=speech.device)
    spectra = torch.fft.rfft(emphasised.unfold(1, 2 * HOP, HOP)[:, :frames] * window).abs()
    return avg_pool1d(torch.einsum("atf,btf->abt", spectra, spectra), _FRAMES, 1, _FRAMES // 2).cpu()


def _compared(block: Tensor) -> _Frames:
    channels = block.shape[1]
    frames = -(-len(block) // HOP)
    if _is_one_signal(block):
        nothing = torch.zeros(channels, frames, dtype=torch.bool)
        return _Frames(nothing, nothing, nothing, nothing.index_fill(0, torch.arange(1, channels), True))
    speech, activities = detect(block.T)
    is_speech = torch.stack([torch.from_numpy(own["probability"] > _SPEECH) for own in activities])
    products = _products(speech, frames)
    theirs = products.diagonal().T
    mine = theirs[:, None]
    is_other = ~torch.eye(channels, dtype=torch.bool)[..., None]
    is_same = is_other & (products > _SAME_SOUND * mine.sqrt() * theirs.sqrt() + _TINY)
    is_rival = is_same & (_DOMINANCE * theirs > mine)
    is_shared = is_rival & (_DOMINANCE * mine > theirs)
    is_earlier = is_other[..., 0].tril()[..., None]  # Of two equal channels, one must be left.
    is_weaker = (theirs > mine) | ((theirs == mine) & is_earlier)
    return _Frames(is_speech, ~is_rival.any(1), is_shared.any(1), (is_same & is_weaker).any(1))


def crosstalk_if_apart(blocks: Iterable[Tensor], device: torch.device) -> Tensor | None:
    """For consecutive ``(samples, channels)``, None if they are best mixed. Else ``(channels, frames)`` to mute."""
    found = [_compared(block.to(device)) for block, _ in in_context(blocks, 0) if len(block)]
    if not found:
        return None
    speech, own, shared, crosstalk = (torch.cat(parts, 1) for parts in zip(*found, strict=True))
    own = (own & speech).sum(1)
    is_independent = own >= _LEAST_OWN_SHARE * speech.sum(1)
    return crosstalk if is_independent.sum() > 1 and own.sum() > (shared & speech).sum() else None


def muted(blocks: Iterable[Tensor], frames: Tensor) -> Iterator[Tensor]:
    """One channel's consecutive ``(samples,)``, silent in the ``frames`` that are true."""
    done = 0
    for block in blocks:
        places = torch.arange(done, done + len(block)) // HOP
        yield block * ~frames[places.clamp_max(len(frames) - 1)]
        done += len(block)
