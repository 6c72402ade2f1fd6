"""Audio through a recogniser in batches. Speech that it passes over is read again, and what it invents is dropped."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_robust._utils.padding import packed
from torch_robust.data.batches import map_by_duration
from torch_robust.recognition.pretrained.activity import Activity, activities
from torch_robust.recognition.pretrained.cutting import Piece, pieces, richest
from torch_robust.recognition.pretrained.evidence import is_doubtful, said_words
from torch_robust.recognition.pretrained.outputs import Reading, Segment, Transcript, Word, text_of
from torch_robust.recognition.pretrained.rereading import merged, unread_windows
from torch_robust.recognition.pretrained.segments import segments_of
from torch_robust.recognition.pretrained.windows import RATE

_ROUNDS = 2  # Of reading again.
_OPENING_PIECES = 8
_LANGUAGE_PIECES = 3


def _ctc_samples(device: torch.device) -> int:
    """How much audio a CTC model gets at once. A CPU gains nothing from a batch, and would pay for its padding."""
    return 0 if device.type == "cpu" else 320 * RATE


@dataclass
class Reader:
    backend: Any
    language: str | None
    skip_pauses: bool
    size: int
    """Windows in a batch."""

    def _readings(self, waveforms: Sequence[Tensor], timed: bool) -> list[Reading]:
        """Digital silence, for which a model would give words, does not reach it."""
        if not waveforms:
            return []
        is_audible = torch.stack([waveform.any() for waveform in waveforms]).tolist()
        audible = list(itertools.compress(waveforms, is_audible))

        def read(rows: list[Tensor]) -> list[Reading]:
            return self.backend.read(pad_sequence(rows, True), list(map(len, rows)), self.language, timed)

        nothing = Reading("", self.language, 0.0, 1.0, True, [])
        samples = math.inf if self.backend.is_whisper else _ctc_samples(waveforms[0].device)
        found = iter(map_by_duration(read, audible, samples, self.size))
        readings = [next(found) if own else nothing for own in is_audible]
        return [nothing if each.is_silent and not self.skip_pauses else each for each in readings]

    def _completed(self, batch: Sequence[Piece], readings: Sequence[Reading], rounds: int) -> list[list[Word]]:
        """The words that were said, and those that further rounds find where a reading has none."""
        found = list(map(said_words, batch, readings)) if self.skip_pauses else [each.words for each in readings]
        again = []
        for index, reading in enumerate(readings if rounds else ()):
            again += [(index, gaps) for gaps in unread_windows(batch[index], reading.words)]
        more = self._words([batch[index].of(gaps) for index, gaps in again], rounds - 1) if again else []
        for (index, gaps), words in zip(again, more, strict=True):
            frames = np.r_[tuple(gaps)].tolist()
            words = [word._replace(first=frames[word.first], last=frames[word.last]) for word in words]
            found[index] = merged(found[index], words, gaps)
        return found

    def _words(self, batch: Sequence[Piece], rounds: int) -> list[list[Word]]:
        return self._completed(batch, self._readings([piece.samples for piece in batch], True), rounds)

    def clips(self, waveforms: Sequence[Tensor], noisy: Sequence[Tensor], timed: bool) -> list[Transcript]:
        """Each is decoded whole. Speech is looked for only where times are wanted or the text is in doubt."""
        is_checked = self.skip_pauses and self.backend.is_whisper
        readings = self._readings(waveforms, timed or is_checked)
        doubted = {row for row, each in enumerate(readings) if is_checked and is_doubtful(each, len(waveforms[row]))}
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
        remaining = pieces(blocks, self.skip_pauses, self.backend.is_whisper)
        opening = list(itertools.islice(remaining, _OPENING_PIECES))
        reader = self
        if self.language is None and self.backend.is_whisper:
            reader = replace(self, language=self.backend.spoken_language(richest(opening, _LANGUAGE_PIECES)))
        texts = []
        segments: list[Segment] = []
        for batch in packed(itertools.chain(opening, remaining), len, math.inf, self.size):
            for piece, words in zip(batch, reader._words(batch, _ROUNDS), strict=True):
                texts.append(text_of(words))
                segments += segments_of(piece, words)
        return self._transcript("".join(texts), reader.language, segments)
