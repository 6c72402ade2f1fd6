"""Gaps in a track's time stamps, told apart from the jitter of a recorder that stamps by the wall clock."""

import collections
import itertools
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")

_LOOKAHEAD = 16  # Frames. Jitter is made up within these, and a gap is not.
_LEAST_GAP_SECONDS = 0.009
_SURE_GAP_SECONDS = 0.03
_RESET_SECONDS = 0.5


def _offsets(frames: Iterable[tuple[Item, float | None, float]]) -> Iterator[tuple[Item, float, float]]:
    """Each frame's time stamp less the sound before it, which is constant while nothing is missing."""
    offset = elapsed = 0.0
    for item, time, seconds in frames:
        if time is not None:
            offset = time - elapsed
        yield item, offset, seconds
        elapsed += seconds


def with_gaps(frames: Iterable[tuple[Item, float | None, float]]) -> Iterator[tuple[Item, float]]:
    """From frames with their time stamps and durations, each with the seconds that are missing before it."""
    remaining = _offsets(frames)
    ahead = collections.deque(itertools.islice(remaining, _LOOKAHEAD))
    expected = ahead[0][1] if ahead else 0.0
    while ahead:
        items, offsets, durations = zip(*ahead, strict=True)
        if max(offsets) < expected - _RESET_SECONDS:  # The clock starts again, as where captures were joined.
            expected = offsets[0]
        least = max(0.75 * max(durations), _LEAST_GAP_SECONDS) if len(ahead) == _LOOKAHEAD else _SURE_GAP_SECONDS
        lag = min(offsets) - expected
        gap = lag if lag > min(least, _SURE_GAP_SECONDS) else 0.0
        expected += gap
        yield items[0], gap
        ahead.popleft()
        ahead.extend(itertools.islice(remaining, 1))
