"""What chance can do to an error rate: intervals, and margins for the best of several systems."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torch_robust.evaluation.errors import mistakes

RESAMPLES = 2000
_FEWEST_UNITS = 5  # Fewer say too little about their own spread for an interval.
_AT_ONCE = 50  # Resamples.
_T_DRAWS = 100_000
_SEGMENT_WORDS = 40
_SEGMENT_CHARACTERS = 240
_MOST_SEGMENTS = 20  # Of one recording. Longer ones are nearer to independent.


@dataclass(frozen=True)
class Interval:
    """A percentage and its 95% interval, if the data support one."""

    value: float
    low: float | None = None
    high: float | None = None

    def complement(self) -> "Interval":
        """The error rate, of an accuracy."""
        if self.low is None or self.high is None:
            return Interval(100 - self.value)
        return Interval(100 - self.value, 100 - self.high, 100 - self.low)

    def excludes(self, value: float) -> bool:
        return self.low is not None and self.high is not None and not self.low <= value <= self.high

    def __format__(self, sign: str) -> str:
        span = "" if self.low is None else f" ({self.low:{sign}.1f} to {self.high:{sign}.1f})"
        return f"{self.value:{sign}.1f}{span}"

    def __str__(self) -> str:
        return format(self)


def _effective_count(weights: np.ndarray) -> float:
    """So many equal units are worth as much."""
    return float(weights.sum() ** 2 / max(np.square(weights, dtype=float).sum(), 1))


def error_rate(errors: np.ndarray, words: np.ndarray, is_change: bool = False) -> Interval:
    """From counts in independent units, by the bootstrap. A change has paired differences as ``errors``."""

    def rate(sums: np.ndarray) -> np.ndarray:
        errors, words = sums.T
        return 100 * np.where(words > 0, errors / np.maximum(words, 1), 1 + (errors > 0))

    counts = np.stack([errors, words], 1)
    value = float(rate(counts.sum(0)))
    if (units := _effective_count(words)) <= _FEWEST_UNITS - 1:
        return Interval(value)
    if not (is_change or errors.any()):
        return Interval(0.0, 0.0, min(100.0, float(3 * 100 / words.sum())))  # The rule of three.
    # Only how often each distinct pair is drawn matters, so the cost does not grow with the units.
    pairs, times = np.unique(counts, axis=0, return_counts=True)
    generator = np.random.default_rng(0)
    draws = (generator.multinomial(len(counts), times / len(counts), _AT_ONCE) for _ in range(RESAMPLES // _AT_ONCE))
    deviations = np.concatenate([rate(drawn @ pairs) for drawn in draws]) - value
    # As from the normal to Student's t, since the spread is itself estimated from the units.
    deviations *= np.sqrt(units / generator.chisquare(units - 1, RESAMPLES))
    low, high = value + np.percentile(deviations, [2.5, 97.5])
    if np.isclose(low, high):  # Units that happen to agree do not make a figure certain.
        return Interval(value)
    return Interval(value, float(low if is_change else max(low, 0)), float(high))


def sign_flip_margins(differences: np.ndarray) -> np.ndarray:
    """Margins for the column sums of ``(units, systems)``, which chance exceeds in any column 5% of the time.

    If a system is no different from the baseline, each unit's difference is as likely to have the other sign.
    The largest statistic under random signs so allows for picking the best system (Westfall and Young 1993).
    """
    rows, times = np.unique(differences, axis=0, return_counts=True)
    deviations = np.sqrt(times @ np.square(rows))
    generator = np.random.default_rng(0)
    sums = np.stack([(2 * generator.binomial(times, 0.5) - times) @ rows for _ in range(RESAMPLES)])
    largest = np.abs(sums / np.maximum(deviations, 1)).max(1)
    # A few units allow too few patterns of signs to reach the normal quantile.
    return max(np.percentile(largest, 95), 1.96) * np.sqrt(deviations**2 + 1)


def student_margins(differences: np.ndarray, words: np.ndarray) -> np.ndarray:
    """The same margins from how far a few large units disagree: Student's t, with Bonferroni's correction.

    The jackknife's standard error stays honest when one unit holds most of the words.
    """
    units, systems = differences.shape
    without_each = (differences.sum(0) - differences) / np.maximum(words.sum() - words, 1)[:, None]
    standard_errors = np.sqrt((units - 1) * without_each.var(0))
    draws = np.random.default_rng(0).standard_t(max(_effective_count(words) - 1, 1), _T_DRAWS)
    return np.quantile(np.abs(draws), 1 - 0.05 / systems) * standard_errors * words.sum()


def summed(counts: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The rows of ``counts`` that have the same number in ``groups``, added up."""
    sums = np.zeros((groups.max() + 1, *counts.shape[1:]), np.int64)
    np.add.at(sums, groups, counts)
    return sums


class Scorer:
    """Counts errors in segments of the references. A short utterance is one segment, and a long one up to twenty.

    ``audio`` identifies each utterance's sound. An utterance that is listed twice, or is mixed with several noises,
    adds its errors to the same units, and so is no new evidence. In strings, it counts characters.
    """

    def __init__(self, references: Sequence[Sequence[str]], audio: Sequence[str]) -> None:
        self.references = references
        sizes = np.array([len(reference) for reference in references])
        least = _SEGMENT_CHARACTERS if isinstance(references[0], str) else _SEGMENT_WORDS
        self._counts = (sizes // least).clip(1, _MOST_SEGMENTS)
        self._firsts = self._counts.cumsum() - self._counts
        # For each segment: its utterance, its recording, a number that its repeats share, and its words.
        self.utterances = np.repeat(np.arange(len(references)), self._counts)
        self.recordings = np.unique(audio, return_inverse=True)[1][self.utterances]
        places = np.arange(len(self.utterances)) - self._firsts[self.utterances]
        self.segments = np.unique(self.recordings * _MOST_SEGMENTS + places, return_inverse=True)[1]
        lengths = sizes[self.utterances]
        counts = self._counts[self.utterances]
        self.words = (-places * lengths) // counts - (-(places + 1) * lengths) // counts  # Edges are rounded up.

    @property
    def recording_count(self) -> int:
        return int(self.recordings.max()) + 1

    @property
    def distinct_words(self) -> int:
        return int(self.words[np.unique(self.segments, return_index=True)[1]].sum())

    def errors(self, hypotheses: Sequence[Sequence[str]]) -> np.ndarray:
        """``(segments, 3)``: substitutions, deletions and insertions."""
        errors = np.zeros((len(self.words), 3), np.int32)
        shapes = zip(self._firsts.tolist(), self._counts.tolist(), strict=True)
        for reference, hypothesis, (first, count) in zip(self.references, hypotheses, shapes, strict=True):
            for mistake in mistakes(reference, hypothesis):
                place = min(mistake.position * count // max(len(reference), 1), count - 1)
                errors[first + place, mistake.kind] += 1
        return errors

    def rate(self, errors: np.ndarray, base: np.ndarray, is_change: bool = False) -> Interval:
        """``error_rate`` of two ``(segments,)``. Whole recordings are its units, unless they are too few."""
        units = self.recordings if self.recording_count >= _FEWEST_UNITS else self.segments
        return error_rate(summed(errors, units), summed(base, units), is_change)


class Tally:
    """The errors of each system, a ``column``, in each condition, a ``place``. Every report takes its rates here."""

    def __init__(self, scorer: Scorer, conditions: int, systems: int) -> None:
        self.scorer = scorer
        self.kinds = np.zeros((len(scorer.words), conditions, systems, 3), np.int32)
        self._passes = np.zeros((conditions, systems), int)

    def add(self, place: int, column: int, hypotheses: Sequence[Sequence[str]]) -> None:
        """One pass over the utterances. A condition has one for each stretch of its noise."""
        self.kinds[:, place, column] += self.scorer.errors(hypotheses)
        self._passes[place, column] += 1

    def counts(self, places: list[int], column: int) -> tuple[int, int, int]:
        """Substitutions, deletions and insertions."""
        return tuple(self.kinds[:, places, column].sum((0, 1)).tolist())

    def _errors(self, places: list[int], column: int) -> np.ndarray:
        return self.kinds[:, places, column].sum((1, 2))

    def rate(self, places: list[int], column: int, less: int | None = None) -> Interval:
        """With ``less``, it is the change in points from that system."""
        errors = self._errors(places, column) - (0 if less is None else self._errors(places, less))
        return self.scorer.rate(errors, self.scorer.words * self._passes[places, column].sum(), less is not None)

    def cut(self, places: list[int], column: int, baseline: int) -> Interval:
        """The share of the baseline's errors that are gone."""
        return self.scorer.rate(self._errors(places, column), self._errors(places, baseline)).complement()
