"""The words of a piece as segments that suit subtitles, with times on the recording's clock."""

import itertools
import math
import statistics
from collections.abc import Iterator, Sequence

import numpy as np

from torch_robust.features.spectra import FRAMES_PER_SECOND
from torch_robust.recognition.pretrained.activity import HOP, SPEECH, Activity, snr_db
from torch_robust.recognition.pretrained.cutting import Piece, cut_costs
from torch_robust.recognition.pretrained.outputs import Segment, Word, text_of
from torch_robust.recognition.pretrained.windows import RATE

_PAUSE = 30  # In frames, like the next three.
_LONGEST = 7 * FRAMES_PER_SECOND
_REACH = 25  # How far a word's sound may lie from where it was heard.
_LEAST_REACH = 5
_MOST_CHARACTERS = 84
_FULL_STOPS = tuple(".?!\u3002\uff1f\uff01")


def _pause(activity: Activity, before: Word, after: Word) -> int:
    """The frames without speech between two words."""
    between = activity[before.last : after.first + 1]
    return int(between["place"][-1] - between["place"][0] - (between["probability"] > SPEECH).sum())


def _groups(activity: Activity, words: Sequence[Word]) -> Iterator[Sequence[Word]]:
    """Parted at every long pause. What is still too long is parted near its middle, at a gap or at punctuation."""
    pauses = np.array([_pause(activity, *pair) for pair in itertools.pairwise(words)])
    can_part = np.array([before.last < after.first for before, after in itertools.pairwise(words)])
    frames = activity["place"][words[-1].last] - activity["place"][words[0].first]
    is_short = frames <= _LONGEST and len(text_of(words)) <= _MOST_CHARACTERS
    if not can_part.any() or (is_short and pauses.max() < _PAUSE):
        yield words
        return
    marks = [2 if word.text.endswith(_FULL_STOPS) else not word.text[-1].isalnum() for word in words[:-1]]
    merits = pauses / _PAUSE + (np.array(marks) / 2 + np.hanning(len(words) + 1)[1:-1]) * (pauses.max() < _PAUSE)
    cut = 1 + int(np.where(can_part, merits, -np.inf).argmax())
    yield from _groups(activity, words[:cut])
    yield from _groups(activity, words[cut:])


def _extent(activity: Activity, words: Sequence[Word], start: int, stop: int) -> Activity:
    """The frames between ``start`` and ``stop`` that hold the words and the speech next to them."""
    own = activity[start:stop]
    first, last = activity["place"][[words[0].first, words[-1].last]]
    distance = np.maximum(first - own["place"], own["place"] - last)
    frames = np.flatnonzero(distance <= np.where(own["probability"] > SPEECH, _REACH, _LEAST_REACH))
    return own[frames[0] : frames[-1] + 1]


def segments_of(piece: Piece, words: Sequence[Word]) -> Iterator[Segment]:
    if not words:
        return
    ends = np.append(piece.joins, len(piece)) - 1  # No word spans a pause that was left out.
    words = [word._replace(last=min(word.last, ends[ends.searchsorted(word.first)])) for word in words]
    groups = list(_groups(piece.activity, words))
    costs = cut_costs(piece)
    edges = [0]
    for before, after in itertools.pairwise(groups):
        edges.append(before[-1].last + 1 + int(costs[before[-1].last + 1 : after[0].first + 1].argmin()))
    duration = (piece.activity["place"][-1] + 1 - len(piece) + len(piece.samples) / HOP) * HOP / RATE
    for group, (start, stop) in zip(groups, itertools.pairwise([*edges, len(piece)]), strict=True):
        own = _extent(piece.activity, group, start, stop)
        scores = itertools.chain.from_iterable(word.log_probabilities for word in group)
        yield Segment(
            start=int(own["place"][0]) / FRAMES_PER_SECOND,
            end=float(min((own["place"][-1] + 1) / FRAMES_PER_SECOND, duration)),
            text=" ".join(text_of(group).split()),
            confidence=math.exp(statistics.fmean(scores)),
            snr=snr_db(own),
        )
