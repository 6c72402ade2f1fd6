"""Audio through a recogniser in batches. Speech that it passes over is read again, and what it invents is dropped."""

import itertools
import math
import statistics
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_robust._utils.padding import packed
from torch_robust.data.batches import Group, map_by_duration
from torch_robust.recognition.pretrained.activity import SPEECH, Activity, activities
from torch_robust.recognition.pretrained.cutting import Piece, cut_costs, pieces, richest
from torch_robust.recognition.pretrained.outputs import UNSPACED_LETTER, Reading, Segment, Transcript, Word
from torch_robust.recognition.pretrained.segments import segments_of

# Each is a probability of speech, and the frames that must exceed it.
_SURE = 0.99, 10  # Instruments and animals seldom reach it, but neither does a short word.
_AUDIBLE = SPEECH, 5
_WORTH_READING = 0.9, 25

_FLUENT_WORDS = 4
_FLUENT_LOG_PROBABILITY = -0.35
_LEAST_TRUST = -1.7
_WORD_REACH = 10, 40  # The frames from where a word was heard to the gap after it.
_ROUNDS = 3
_OPENING_PIECES = 8
_LANGUAGE_PIECES = 3


def _shows(activity: Activity, evidence: tuple[float, int]) -> bool:
    probability, frames = evidence
    return (activity["probability"] > probability).sum() >= frames


def _is_fluent(reading: Reading) -> bool:
    """What recognisers invent is short, repeats itself or is unsure."""
    is_varied = len(set(UNSPACED_LETTER.sub(r" \g<0> ", reading.text).split())) >= _FLUENT_WORDS
    return is_varied and reading.log_probability > _FLUENT_LOG_PROBABILITY and not reading.is_silent


def _was_said(reading: Reading, activity: Activity) -> bool:
    """Either the recogniser or the detector is sure, or both find it likely."""
    is_likely = _shows(activity, _AUDIBLE) and reading.log_probability - reading.no_speech > _LEAST_TRUST
    return (is_likely and not reading.is_silent) or _is_fluent(reading) or _shows(activity, _SURE)


def _said_words(piece: Piece, reading: Reading) -> list[Word]:
    """Each stretch between the pauses that were left out is judged on its own."""
    said = []
    for start, stop in itertools.pairwise([0, *piece.joins, len(piece)]):
        if words := [word for word in reading.words if start <= word.first < stop]:
            score = statistics.fmean(itertools.chain.from_iterable(word.log_probabilities for word in words))
            own = reading._replace(text="".join(word.text for word in words), log_probability=score)
            said += words if _was_said(own, piece.activity[start:stop]) else []
    return said


def _unread(piece: Piece, words: Sequence[Word]) -> Iterator[slice]:
    """Speech in which no word was heard. Whisper passes over a quieter talker, and all that follows a loop."""
    costs = cut_costs(piece)
    near, far = _WORD_REACH
    gaps = []
    for before, after in itertools.pairwise([None, *words, None]):
        start = before.last + near if before else 0
        stop = after.first - near if after else len(piece)
        if stop - start > far:
            start += int(costs[start : start + far].argmin()) if before else 0
            stop -= int(costs[stop - far : stop][::-1].argmin()) if after else 0
            gaps.append(slice(start, stop))
    if gaps == [slice(0, len(piece))]:  # The same window would fail in the same way.
        middle = len(piece) // 4 + int(costs[len(piece) // 4 : 3 * len(piece) // 4].argmin())
        gaps = [slice(0, middle), slice(middle, len(piece))]
    return (gap for gap in gaps if _shows(piece.activity[gap], _SURE) and _shows(piece.activity[gap], _WORTH_READING))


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

    def clips(self, waveforms: Sequence[Tensor], noisy: Sequence[Tensor], timed: bool) -> list[Transcript]:
        """Each is decoded whole. Speech is looked for only where times are wanted or the text is in doubt."""
        readings = self._readings(waveforms, timed)
        transcripts = [Transcript(" ".join(reading.text.split()), reading.language) for reading in readings]
        is_checked = self.skip_pauses and self.backend.invents_sentences
        is_doubted = [is_checked and not _is_fluent(reading) for reading in readings]
        rows = [row for row, transcript in enumerate(transcripts) if transcript.text and (timed or is_doubted[row])]
        for row, activity in zip(rows, activities([noisy[row] for row in rows]), strict=True):
            if is_doubted[row] and not _was_said(readings[row], activity):
                transcripts[row] = Transcript("", self.language)
            else:
                segments = segments_of(Piece(waveforms[row], activity), readings[row].words)
                transcripts[row] = transcripts[row]._replace(segments=tuple(segments))
        return transcripts

    def _words(self, batch: Sequence[Piece], rounds: int) -> list[list[Word]]:
        readings = self._readings([piece.samples for piece in batch], True)
        found = list(map(_said_words, batch, readings)) if self.skip_pauses else [each.words for each in readings]
        again = []
        for index, piece in enumerate(batch if rounds > 1 else ()):
            again += [(index, gap) for gap in _unread(piece, found[index])]
        more = self._words([batch[index][gap] for index, gap in again], rounds - 1) if again else []
        for (index, gap), words in zip(again, more, strict=True):
            found[index] += [word._replace(first=word.first + gap.start, last=word.last + gap.start) for word in words]
        return [sorted(words, key=lambda word: word.first) for words in found]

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
                texts.append("".join(word.text for word in words))
                segments += segments_of(piece, words)
        text = " ".join("".join(texts).split())
        return Transcript(text, reader.language if text else self.language, tuple(segments))
