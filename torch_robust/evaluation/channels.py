"""Telling a recording with a talker in each channel, such as a call, from ordinary stereo."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torch_robust.features.spectra import in_hops
from torch_robust.recognition.pretrained.activity import HOP, detect
from torch_robust.recognition.pretrained.windows import RATE, in_context

_FRAMES = 21  # Over which two channels are compared.
_SAME_SOUND = 0.5  # The cosine between their magnitude spectra.
_SURE_ECHO = 0.8, 25  # A cosine, and the frames that must exceed it at one delay.
_ECHO_DELAYS = range(2, 36)
_SAME_WAVEFORM = 0.95
_INAUDIBLE = 1e-5
_DOMINANCE = 10  # A ratio of powers, by which a talker belongs to one of two channels that hear them.
_SPEECH = 0.9
_LEAST_OWN_SHARE = 0.05  # Of its speech. A channel with less only hears the other.
_TINY = 1e-30


class _Frames(NamedTuple):
    """Each is ``(channels, channels, frames)``, and true or false of the first channel beside the second."""

    speech: Tensor
    own: Tensor
    """The other lacks it, or has it only faintly."""
    shared: Tensor
    """The other has it about as loud."""
    crosstalk: Tensor
    """The other has it louder."""


def _is_one_signal(block: Tensor) -> bool:
    """In every second. Much stereo is, and so needs no network."""
    seconds = in_hops(block.T, RATE)
    products = torch.einsum("ast,bst->abs", seconds, seconds)
    theirs = products.diagonal().T
    mine = theirs[:, None]
    is_alike = (products.abs() >= _SAME_WAVEFORM * mine.sqrt() * theirs.sqrt()) & (_DOMINANCE * theirs >= mine)
    return bool((is_alike | (mine <= _INAUDIBLE * mine.max())).all())


def _likeness(spectra: Tensor, delay: int) -> tuple[Tensor, Tensor]:
    """The cosine between each channel and each as it was ``delay`` frames earlier, and the ratio of their powers."""
    earlier = pad(spectra, (0, 0, delay, 0))[:, : spectra.shape[1]]
    sums = torch.einsum("atf,btf->abt", spectra, earlier), spectra.square().sum(2)[:, None], earlier.square().sum(2)
    products, mine, theirs = (avg_pool1d(each, _FRAMES, 1, _FRAMES // 2) + _TINY for each in sums)
    return (products - _TINY) / (mine.sqrt() * theirs.sqrt()), theirs / mine


def _echo(spectra: Tensor) -> Tensor:
    """A line returns a faint copy of the other side, always by the same delay."""
    cosines, ratios = map(torch.stack, zip(*(_likeness(spectra, delay) for delay in _ECHO_DELAYS), strict=True))
    cosines = cosines * (ratios > _DOMINANCE)
    least_cosine, least_frames = _SURE_ECHO
    frames, delay = (cosines > least_cosine).sum(3, keepdim=True).max(0)
    return (cosines.take_along_dim(delay[None], 0)[0] > _SAME_SOUND) & (frames >= least_frames)


def _compared(block: Tensor) -> _Frames:
    channels = block.shape[1]
    frames = -(-len(block) // HOP)
    is_later = torch.ones(channels, channels, dtype=torch.bool).tril(-1)[..., None].expand(-1, -1, frames)
    if _is_one_signal(block):
        nothing = torch.zeros_like(is_later)
        return _Frames(nothing, nothing, nothing, is_later)
    speech, activities = detect(block.T)
    is_speech = torch.stack([torch.from_numpy(own["probability"] > _SPEECH) for own in activities])
    # Magnitudes, which a short delay or a room changes little, with the low frequencies turned down.
    emphasised = pad(speech.diff(), (HOP // 2 + 1, 2 * HOP)).unfold(1, 2 * HOP, HOP)[:, :frames]
    spectra = torch.fft.rfft(emphasised * torch.hann_window(2 * HOP, device=block.device)).abs()
    cosine, ratio = (each.cpu() for each in _likeness(spectra, 0))
    is_same = cosine > _SAME_SOUND
    is_rival = is_same & (ratio > 1 / _DOMINANCE)
    is_weaker = (ratio > 1) | ((ratio == 1) & is_later)  # Of two equal channels, one must be left.
    crosstalk = (is_same & is_weaker) | _echo(spectra).cpu()
    return _Frames(is_speech[:, None].expand_as(is_same), ~is_rival, is_rival & (ratio < _DOMINANCE), crosstalk)


def talkers(blocks: Iterable[Tensor], device: torch.device) -> dict[int, Tensor]:
    """The channels of consecutive ``(samples, channels)`` that are best transcribed apart, with their frames to mute.

    There are none if all are best mixed. One that repeats or mixes the others is left out.
    """
    found = [_compared(block.to(device)) for block, _ in in_context(blocks, 0) if len(block)]
    if not found:
        return {}
    frames = _Frames(*(torch.cat(parts, 2) for parts in zip(*found, strict=True)))
    speech, own, shared = ((frames.speech & flags).sum(2) for flags in frames[:3])
    is_independent = own >= _LEAST_OWN_SHARE * speech
    differ = is_independent & is_independent.T & (own + own.T > shared + shared.T)
    groups = [[first] for first in range(len(differ))]
    for group, channel in itertools.product(groups, range(len(differ))):
        group += [channel] if differ[channel, group].all() else []
    best = sorted(max(groups, key=lambda group: len(group)))
    crosstalk = frames.crosstalk & ~torch.eye(len(differ), dtype=torch.bool)[..., None]
    return {channel: crosstalk[channel, best].any(0) for channel in best} if len(best) > 1 else {}


def muted(blocks: Iterable[Tensor], frames: Tensor) -> Iterator[Tensor]:
    """One channel's consecutive ``(samples,)``, silent in the ``frames`` that are true."""
    done = 0
    for block in blocks:
        places = torch.arange(done, done + len(block)) // HOP
        yield block * ~frames[places.clamp_max(len(frames) - 1)]
        done += len(block)
