"""Word and character errors, accuracy, and bootstrap intervals over utterances."""

import functools
import itertools
from dataclasses import dataclass

import jiwer
import numpy as np

from torch_robust.recognition.words import Words

RESAMPLES = 2000


@dataclass(frozen=True)
class Interval:
    """A percentage and its 95% interval."""

    value: float
    low: float
    high: float

    def complement(self) -> "Interval":
        """The error rate, of an accuracy."""
        return Interval(100 - self.value, 100 - self.high, 100 - self.low)

    def __str__(self) -> str:
        return f"{self.value:.1f} ({self.low:.1f} to {self.high:.1f})"


@functools.lru_cache(1 << 16)
def word_errors(reference: Words, hypothesis: Words) -> tuple[int, int, int]:
    """Substitutions, deletions and insertions."""
    if reference == hypothesis or not reference:
        return 0, 0, len(hypothesis) - len(reference)
    counts = jiwer.process_words(" ".join(reference), " ".join(hypothesis))
    return counts.substitutions, counts.deletions, counts.insertions


def mistakes(reference: Words, hypothesis: Words) -> list[tuple[str, str]]:
    """Each error as the reference word and the recognised one. One of them is empty in a deletion or an insertion."""
    if reference == hypothesis or not reference:
        return [("", word) for word in hypothesis[len(reference) :]]
    found: list[tuple[str, str]] = []
    for chunk in jiwer.process_words(" ".join(reference), " ".join(hypothesis)).alignments[0]:
        if chunk.type != "equal":
            said = reference[chunk.ref_start_idx : chunk.ref_end_idx]
            recognised = hypothesis[chunk.hyp_start_idx : chunk.hyp_end_idx]
            found += itertools.zip_longest(said, recognised, fillvalue="")
    return found


def character_count(words: Words) -> int:
    """The spaces between words count."""
    return len(" ".join(words))


def character_errors(reference: Words, hypothesis: Words) -> int:
    if not reference:
        return character_count(hypothesis)
    counts = jiwer.process_characters(" ".join(reference), " ".join(hypothesis))
    return counts.substitutions + counts.deletions + counts.insertions


def relative_cut(errors: np.ndarray, base: np.ndarray) -> Interval:
    """``1 - sum(errors) / sum(base)`` for counts per utterance: accuracy if ``base`` counts words.

    An utterance is resampled with all its noisy versions and, in a comparison, for both systems at once.
    """
    picks = np.random.default_rng(0).integers(len(errors), size=(RESAMPLES, len(errors)))

    def cut(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
        return 100 * (denominator - numerator) / np.where(denominator > 0, denominator, np.maximum(numerator, 1))

    low, high = np.percentile(cut(errors[picks].sum(1), base[picks].sum(1)), [2.5, 97.5])
    return Interval(float(cut(errors.sum(), base.sum())), float(low), float(high))


def error_rate(errors: np.ndarray, words: np.ndarray) -> Interval:
    """From counts per utterance. Of the differences between two systems, it is their paired difference in points."""
    return relative_cut(errors, words).complement()


def simultaneous_margins(differences: np.ndarray) -> np.ndarray:
    """Margins for the column sums of ``(utterances, systems)``, which chance exceeds in any column 5% of the time.

    If a system is no different from the baseline, each utterance's difference is as likely to have the other sign.
    The largest statistic under random signs so allows for picking the best system (Westfall and Young 1993).
    """
    differing = differences[differences.any(1)].astype(float)
    deviations = np.sqrt(np.square(differing).sum(0))
    generator = np.random.default_rng(0)
    sums = np.stack([generator.choice([-1.0, 1.0], len(differing)) @ differing for _ in range(RESAMPLES)])
    largest = np.abs(sums / np.maximum(deviations, 1)).max(1)
    # A few utterances allow too few patterns of signs to reach the normal quantile.
    return max(np.percentile(largest, 95), 1.96) * np.sqrt(deviations**2 + 1)
