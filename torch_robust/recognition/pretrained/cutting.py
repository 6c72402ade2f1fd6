"""A long recording as pieces that a recogniser can take: cut in pauses, and without what surely holds no speech."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_robust.recognition.pretrained.activity import HOP, Activity, detect_in_blocks
from torch_robust.recognition.pretrained.windows import WINDOW, clip_or_blocks

_LONGEST = WINDOW // HOP
_PERHAPS_SPEECH = 0.2
_EARLY_PIECES = 3
_PAUSE_FRAMES = 15
_LATER_IS_BETTER = 0.2


@dataclass
class Piece:
    """Frames in their order, between which stretches of the recording may be missing."""

    samples: Tensor
    activity: Activity

    def __len__(self) -> int:
        return len(self.activity)

    def __getitem__(self, frames: slice) -> "Piece":
        start, stop, _ = frames.indices(len(self))
        return Piece(self.samples[start * HOP : stop * HOP], self.activity[frames])

    @property
    def joins(self) -> np.ndarray:
        """The frames before which something is missing."""
        return 1 + np.flatnonzero(np.diff(self.activity["place"]) > 1)

    @property
    def stretches(self) -> list[slice]:
        """The frames from one join to the next."""
        return list(itertools.starmap(slice, itertools.pairwise([0, *self.joins, len(self)])))

    def of(self, parts: Iterable[slice]) -> "Piece":
        return _joined([self[part] for part in parts])


def _joined(parts: Sequence[Piece]) -> Piece:
    return Piece(torch.cat([part.samples for part in parts]), np.concatenate([part.activity for part in parts]))


def _smoothed(values: np.ndarray) -> np.ndarray:
    window = np.hanning(_PAUSE_FRAMES + 2)[1:-1]
    return np.convolve(np.pad(values, _PAUSE_FRAMES // 2, "edge"), window / window.sum(), "valid")


def cut_costs(piece: Piece) -> np.ndarray:
    """For each frame, about 0 in a pause and 2 in a vowel. The power shows the gaps within what counts as speech."""
    amplitude = np.sqrt(_smoothed(piece.activity["speech"]))
    costs = _smoothed(piece.activity["probability"]) + amplitude / (amplitude + amplitude.mean() / 4 + 1e-20)
    costs[piece.joins] = -1
    return costs


def _runs(flags: np.ndarray) -> Iterator[slice]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return map(slice, edges[::2], edges[1::2])


def _kept(blocks: Iterable[tuple[Tensor, Activity]], skip_pauses: bool) -> Iterator[Piece]:
    for samples, activity in blocks:
        for run in _runs((activity["nearby"] >= _PERHAPS_SPEECH) | (not skip_pauses)):
            yield Piece(samples, activity)[run]


def pieces(blocks: Iterable[tuple[Tensor, Activity]], skip_pauses: bool, packs: bool) -> Iterator[Piece]:
    """Of at most 30 s. With ``packs``, they are filled with stretches from either side of long pauses."""
    held = None
    for stretch in _kept(blocks, skip_pauses):
        held = stretch if held is None else _joined([held, stretch])
        if not packs and len(held.joins):
            yield held[: held.joins[0]]
            held = held[held.joins[0] :]
        while len(held) > _LONGEST:
            costs = cut_costs(held)[_LONGEST // 2 : _LONGEST]
            end = _LONGEST // 2 + int(np.argmin(costs - np.linspace(0, _LATER_IS_BETTER, len(costs))))
            yield held[:end]
            held = held[end:]
    if held is not None:
        yield held


def richest(candidates: Iterable[Piece], count: int) -> list[Tensor]:
    """The samples of those with the most speech. Squaring leaves little weight to what may be music."""
    ranked = sorted(candidates, key=lambda piece: -np.square(piece.activity["probability"]).sum())
    return [piece.samples for piece in ranked[:count]]


def speech_of(blocks: Iterable[Tensor], device: torch.device) -> Tensor:
    """What to tell a recording's language from: all of a clip, or an early piece of a long one."""
    clip = clip_or_blocks(iter(blocks))
    if isinstance(clip, Tensor):
        return clip
    opening = itertools.islice(pieces(detect_in_blocks(clip, device), True, True), _EARLY_PIECES)
    return next(iter(richest(opening, 1)), torch.zeros(0))
