"""A grid's transcripts as error rates and verdicts. The fields here are the keys of ``results.json``."""

import bisect
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_robust.evaluation.grid import Decoded, Grid
from torch_robust.evaluation.intervals import Interval, Scorer, Tally
from torch_robust.evaluation.text import normalized, unit_of
from torch_robust.evaluation.verdicts import Verdict, judge

_SNR_EDGES = 5, 15, 25
_SNR_RANGES = "below 5 dB", "5 to 15 dB", "15 to 25 dB", "above 25 dB"
_KINDS = "substitutions", "deletions", "insertions"


@dataclass(frozen=True)
class SystemResult:
    """Over all noises and SNRs."""

    front_end: str
    dry: float | None
    wer: float
    """In percent."""
    interval: tuple[float | None, float | None]
    change: Interval
    """In points of WER against no front end, with a paired interval."""
    substitutions: int
    deletions: int
    insertions: int
    wer_by_snr: dict[str, float]


@dataclass(frozen=True)
class Results:
    """Of one recogniser."""

    verdict: Verdict
    best: SystemResult
    """The system with the lowest WER, whatever the verdict."""
    systems: list[SystemResult]
    recognizer: str
    revision: str | None
    language: str | None
    unit: str
    utterances: int
    words: int
    snr_is_estimated: bool
    words_by_snr: dict[str, int]
    rows: list[dict[str, Any]]


class Scores:
    """One recogniser's errors in every cell of a grid."""

    def __init__(self, grid: Grid, decoded: Sequence[Decoded], index: int) -> None:
        self.grid = grid
        self.decoded = decoded
        self.index = index
        self.recognizer = grid.recognizers[index]
        language = self.recognizer.language
        references = [" ".join(entry.words) for entry in grid.entries]
        self.scorer = Scorer([normalized(text, language) for text in references], [item.audio for item in decoded])
        self.unit = unit_of(self.scorer.references, language)
        self.tally = Tally(self.scorer, len(grid.conditions), len(grid.systems))
        self.kinds = self.tally.kinds
        for place, column in np.ndindex(self.kinds.shape[1:3]):
            texts = (item.texts[place, column, index] for item in decoded)
            self.tally.add(place, column, list(map(normalized, texts, itertools.repeat(language), references)))

    def _row(self, place: int, column: int) -> dict[str, Any]:
        condition = self.grid.conditions[place]
        rate = self.tally.rate([place], column)
        change = self.tally.rate([place], column, less=0)
        return {
            "recognizer": self.recognizer.name,
            **self.grid.systems[column]._asdict(),
            "noise": condition.set if self.grid.adds_noise else None,
            "snr": condition.snr,
            **{"wer": rate.value, "wer_low": rate.low, "wer_high": rate.high},
            **{"change": change.value, "change_low": change.low, "change_high": change.high},
            **dict(zip(_KINDS, self.tally.counts([place], column), strict=True)),
            "words": int(self.scorer.words.sum()),
            "unit": self.unit,
            "language": self.recognizer.language,
        }

    def _snr_groups(self) -> dict[str, np.ndarray]:
        """``(segments, conditions)`` masks for each SNR, or for each range of estimates, from the lowest up."""
        shape = self.kinds.shape[:2]
        if self.grid.adds_noise:
            snrs = np.array([condition.snr for condition in self.grid.conditions])
            return {f"{snr:g} dB": np.broadcast_to(snrs == snr, shape) for snr in np.unique(snrs)}
        ranges = np.array([-1 if item.snr is None else bisect.bisect(_SNR_EDGES, item.snr) for item in self.decoded])
        masks = {name: ranges[self.scorer.utterances, None] == index for index, name in enumerate(_SNR_RANGES)}
        return {name: mask for name, mask in masks.items() if mask.any()}

    def _system(self, column: int, groups: dict[str, np.ndarray], words_by_snr: dict[str, int]) -> SystemResult:
        places = list(range(len(self.grid.conditions)))
        rate = self.tally.rate(places, column)
        change = self.tally.rate(places, column, less=0)
        errors = {name: int(self.kinds[:, :, column][mask].sum()) for name, mask in groups.items()}
        by_snr = {name: 100 * errors[name] / max(words, 1) for name, words in words_by_snr.items()}
        counts = self.tally.counts(places, column)
        return SystemResult(*self.grid.systems[column], rate.value, (rate.low, rate.high), change, *counts, by_snr)

    def results(self) -> Results:
        groups = self._snr_groups()
        words_by_snr = {name: int(self.scorer.words @ mask.sum(1)) for name, mask in groups.items()}
        systems = [self._system(column, groups, words_by_snr) for column in range(len(self.grid.systems))]
        name, module, language, _ = self.recognizer
        repeats = len(self.grid.conditions)
        return Results(
            verdict=judge(name, language, self.grid.systems, self.kinds.sum(1), repeats, self.scorer),
            best=min(systems, key=lambda result: result.wer),
            systems=systems,
            recognizer=name,
            revision=str(module.revision) if hasattr(module, "revision") else None,
            language=language,
            unit=self.unit,
            utterances=len(self.decoded),
            words=repeats * int(self.scorer.words.sum()),
            snr_is_estimated=not self.grid.adds_noise,
            words_by_snr=words_by_snr,
            rows=[self._row(*cell) for cell in np.ndindex(self.kinds.shape[1:3])],
        )
