"""Audio through a recogniser in batches. Speech that it passes over is read again, and what it invents is dropped."""

import itertools
import math
import statistics
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_robust._utils.padding import packed
from torch_robust.data.batches import Group, map_by_duration
from torch_robust.recognition.pretrained.activity import HOP, SPEECH, Activity, activities
from torch_robust.recognition.pretrained.cutting import Piece, cut_costs, pieces, richest
from torch_robust.recognition.pretrained.outputs import UNSPACED_LETTER, Reading, Segment, Transcript, Word, text_of
from torch_robust.recognition.pretrained.segments import segments_of

# Each is a probability of speech, and the frames that must exceed it.
_SURE = 0.99, 10  # Instruments and animals seldom reach it, but neither does a short word.
_AUDIBLE = SPEECH, 5
_WORD = 0.9, 5
_PHRASE = 0.9, 25

_FLUENT_WORDS = 4
_FLUENT_LOG_PROBABILITY = -0.35
_LEAST_TRUST = -1.7
_WORD_REACH = 10, 40  # The frames from where a word was heard to the gap after it.
_ROUNDS = 2  # Of reading again.
_LONG_GAP = 100
_OPENING_PIECES = 8
_LANGUAGE_PIECES = 3


def _shows(activity: Activity, evidence: tuple[float, int]) -> bool:
    probability, frames = evidence
    return (activity["probability"] > probability).sum() >= frames


def _is_fluent(reading: Reading) -> bool:
    """What recognisers invent is short, repeats itself or is unsure."""
    is_varied = len(set(UNSPACED_LETTER.sub(r" \g<0> ", reading.text).split())) >= _FLUENT_WORDS
    return is_varied and reading.log_probability > _FLUENT_LOG_PROBABILITY and not reading.is_silent


def _is_doubtful(reading: Reading, samples: int) -> bool:
    """Whether a clip's text may be invented, or has a gap that may hold speech."""
    edges = [0, *(word.first for word in reading.words), samples // HOP]
    return samples > 0 and (not _is_fluent(reading) or np.diff(edges).max() > _LONG_GAP)


def _was_said(reading: Reading, activity: Activity) -> bool:
    """Either the recogniser or the detector is sure, or both find it likely."""
    is_likely = _shows(activity, _AUDIBLE) and reading.log_probability - reading.no_speech > _LEAST_TRUST
    return (is_likely and not reading.is_silent) or _is_fluent(reading) or _shows(activity, _SURE)


def _said_words(piece: Piece, reading: Reading) -> list[Word]:
    """Each stretch between the pauses that were left out is judged on its own."""
    said = []
    for stretch in piece.stretches:
        if words := [word for word in reading.words if stretch.start <= word.first < stretch.stop]:
            score = statistics.fmean(itertools.chain.from_iterable(word.log_probabilities for word in words))
            own = reading._replace(text=text_of(words), log_probability=score)
            said += words if _was_said(own, piece.activity[stretch]) else []
    return said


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


def _unread(piece: Piece, words: Sequence[Word]) -> list[list[slice]]:
    """The windows in which to read again. Whisper passes over a quieter talker, a lone word, and all after a loop."""
    gaps = []
    for gap in _gaps(piece, words):
        if _shows(piece.activity[gap], _SURE) and _shows(piece.activity[gap], _PHRASE):
            gaps.append(gap)
        elif words:
            within = [own for own in piece.stretches if gap.start <= own.start + 1 and own.stop - 1 <= gap.stop]
            gaps += [own for own in within if _shows(piece.activity[own], _WORD)]
    if gaps != [slice(0, len(piece))]:
        return [gaps] if gaps else []
    quarter = len(piece) // 4  # The same window would fail in the same way.
    middle = quarter + int(cut_costs(piece)[quarter:-quarter].argmin())
    return [[slice(0, middle)], [slice(middle, len(piece))]]


@dataclass
class Reader:
    backend: Any
    language: str | None
    skip_pauses: bool
    size: int
    """Windows in a batch."""

    def _readings(self, waveforms: Sequence[Tensor], timed: bool) -> list[Reading]:
        """Digital silence, for which a model would give words, does not reach it."""
        is_audible = torch.stack([waveform.any() for waveform in waveforms]).tolist() if waveforms else []
        audible = list(itertools.compress(waveforms, is_audible))

        def read(group: Group) -> list[Reading]:
            rows = [audible[index] for index in reversed(group)]
            return self.backend.read(pad_sequence(rows, True), list(map(len, rows)), self.language, timed)[::-1]

        nothing = Reading("", self.language, 0.0, 1.0, True, [])
        found = iter(map_by_duration(read, list(map(len, audible)), math.inf, self.size))
        readings = [next(found) if own else nothing for own in is_audible]
        return [nothing if each.is_silent and not self.skip_pauses else each for each in readings]

    def _completed(self, batch: Sequence[Piece], readings: Sequence[Reading], rounds: int) -> list[list[Word]]:
        """The words that were said, and those that further rounds find where a reading has none."""
        found = list(map(_said_words, batch, readings)) if self.skip_pauses else [each.words[:] for each in readings]
        again = []
        for index, reading in enumerate(readings if rounds else ()):
            again += [(index, gaps) for gaps in _unread(batch[index], reading.words)]
        more = self._words([batch[index].of(gaps) for index, gaps in again], rounds - 1) if again else []
        for (index, gaps), words in zip(again, more, strict=True):
            frames = np.r_[tuple(gaps)].tolist()
            found[index] += [word._replace(first=frames[word.first], last=frames[word.last]) for word in words]
        return [sorted(words, key=lambda word: word.first) for words in found]

    def _words(self, batch: Sequence[Piece], rounds: int) -> list[list[Word]]:
        return self._completed(batch, self._readings([piece.samples for piece in batch], True), rounds)

    def clips(self, waveforms: Sequence[Tensor], noisy: Sequence[Tensor], timed: bool) -> list[Transcript]:
        """Each is decoded whole. Speech is looked for only where times are wanted or the text is in doubt."""
        is_checked = self.skip_pauses and self.backend.invents_sentences
        readings = self._readings(waveforms, timed or is_checked)
        doubted = {row for row, each in enumerate(readings) if is_checked and _is_doubtful(each, len(waveforms[row]))}
        rows = [row for row, each in enumerate(readings) if row in doubted or (timed and each.words)]
        found = zip(rows, activities([noisy[row] for row in rows]), strict=True)
        whole = {row: Piece(waveforms[row], activity) for row, activity in found}
        words = {row: readings[row].words for row in rows}
        for language in {readings[row].language for row in doubted}:
            own = [row for row in rows if row in doubted and readings[row].language == language]
            batch = [whole[row] for row in own], [readings[row] for row in own]
            words.update(zip(own, replace(self, language=language)._completed(*batch, _ROUNDS), strict=True))
        transcripts = [self._transcript(each.text, each.language, ()) for each in readings]
        for row in rows:
            segments = segments_of(whole[row], words[row]) if timed else ()
            transcripts[row] = self._transcript(text_of(words[row]), readings[row].language, segments)
        return transcripts

    def _transcript(self, text: str, language: str | None, segments: Iterable[Segment]) -> Transcript:
        return Transcript(" ".join(text.split()), language if text.strip() else self.language, tuple(segments))

    @torch.no_grad()
    def recording(self, blocks: Iterable[tuple[Tensor, Activity]]) -> Transcript:
        """One of any length, which comes as consecutive ``(samples,)`` with their activity and is never held whole."""
        remaining = pieces(blocks, self.skip_pauses, self.backend.pads_to_window)
        opening = list(itertools.islice(remaining, _OPENING_PIECES))
        reader = self
        if self.language is None and self.backend.detects_language:
            reader = replace(self, language=self.backend.spoken_language(richest(opening, _LANGUAGE_PIECES)))
        texts = []
        segments: list[Segment] = []
        for batch in packed(itertools.chain(opening, remaining), len, math.inf, self.size):
            for piece, words in zip(batch, reader._words(batch, _ROUNDS), strict=True):
                texts.append(text_of(words))
                segments += segments_of(piece, words)
        return self._transcript("".join(texts), reader.language, segments)
