"""Speech in which no word was heard. Whisper passes over a quieter talker, a lone word, and all that follows a loop."""

import itertools
from collections.abc import Iterator, Sequence

from torch_robust.recognition.pretrained.cutting import Piece, cut_costs
from torch_robust.recognition.pretrained.evidence import PHRASE, SURE, WORD, shows
from torch_robust.recognition.pretrained.outputs import Word

_WORD_REACH = 10, 40  # The frames from where a word was heard to the lull after it.
_STRAY_WORDS = 2


def _gaps(piece: Piece, words: Sequence[Word]) -> Iterator[slice]:
    """Where no word was heard, from the first lull after one word to the last before the next."""
    costs = cut_costs(piece)
    near, far = _WORD_REACH
    for before, after in itertools.pairwise([None, *words, None]):
        start = before.last + near if before else 0
        stop = after.first - near if after else len(piece)
        if stop - start > far:
            start += int(costs[start : start + far].argmin()) if before else 0
            stop -= int(costs[stop - far : stop][::-1].argmin()) if after else 0
            yield slice(start, stop)


def _holds_phrase(piece: Piece, gap: slice) -> bool:
    return shows(piece.activity[gap], SURE) and shows(piece.activity[gap], PHRASE)


def _anchored(piece: Piece, words: Sequence[Word]) -> list[Word]:
    """Without the word or two, such as "And", that Whisper leaves in the midst of what it passes over."""
    reach = sum(_WORD_REACH)
    unread = [gap for gap in _gaps(piece, words) if _holds_phrase(piece, gap)]
    breaks = [place for place in range(1, len(words)) if words[place].first - words[place - 1].last > reach]
    anchored: list[Word] = []
    for first, last in itertools.pairwise([0, *breaks, len(words)] if words else []):
        run = words[first:last]
        is_beside = any(gap.start - reach <= run[-1].last and run[0].first <= gap.stop + reach for gap in unread)
        anchored += [] if is_beside and len(run) <= _STRAY_WORDS else run
    return anchored


def unread_windows(piece: Piece, words: Sequence[Word]) -> list[list[slice]]:
    """The parts of the piece that make up each window in which to read again."""
    gaps = []
    for gap in _gaps(piece, _anchored(piece, words)):
        if _holds_phrase(piece, gap):
            gaps.append(gap)
        elif words:
            within = [own for own in piece.stretches if gap.start <= own.start + 1 and own.stop - 1 <= gap.stop]
            gaps += [own for own in within if shows(piece.activity[own], WORD)]
    if gaps != [slice(0, len(piece))]:
        return [gaps] if gaps else []
    quarter = len(piece) // 4  # The same window would fail in the same way.
    middle = quarter + int(cut_costs(piece)[quarter:-quarter].argmin())
    return [[slice(0, middle)], [slice(middle, len(piece))]]


def merged(earlier: list[Word], later: list[Word], gaps: Sequence[slice]) -> list[Word]:
    """A gap in which words have now been found loses the stray ones that it had."""
    for gap in gaps:
        if any(gap.start <= word.first < gap.stop for word in later):
            earlier = [word for word in earlier if not gap.start <= word.first < gap.stop]
    return sorted(earlier + later, key=lambda word: word.first)
