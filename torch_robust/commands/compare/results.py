"""Transcripts as error rates and a verdict. The fields here are the keys of ``results.json``."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torch_robust.commands.compare.decoding import Trial
from torch_robust.commands.compare.systems import System
from torch_robust.evaluation.errors import Interval, error_rate, simultaneous_margins

_SNR_EDGES = 5, 15, 25
_SNR_RANGES = "below 5 dB", "5 to 15 dB", "15 to 25 dB", "above 25 dB"
# A gain is not worth having if it is under both of these.
_SMALL_POINTS = 1.0
_SMALL_SHARE = 0.05


@dataclass(frozen=True)
class SystemResult:
    front_end: str
    dry: float | None
    wer: float
    """In percent."""
    interval: tuple[float, float]
    change: Interval
    """In points of WER against no front end, with a paired interval."""
    substitutions: int
    deletions: int
    insertions: int
    wer_by_snr: dict[str, float]


@dataclass(frozen=True)
class Verdict:
    decision: str
    """"clean", "do not clean" or "too few words"."""
    text: str
    words_needed: int | None = None


@dataclass(frozen=True)
class Results:
    verdict: Verdict
    best: SystemResult
    """The system with the lowest WER, whatever the verdict."""
    systems: list[SystemResult]
    recognizer: str
    revision: str
    language: str | None
    utterances: int
    words: int
    snr_is_estimated: bool
    words_by_snr: dict[str, int]


def judge(errors: np.ndarray, words: int, systems: Sequence[System]) -> Verdict:
    """From ``(utterances, systems)`` errors, of which the first column is without a front end."""
    differences = errors[:, 1:] - errors[:, :1]
    unprocessed = 100 * errors[:, 0].sum() / words
    gains = -100 * differences.sum(0) / words
    margins = 100 * simultaneous_margins(differences) / words
    small = max(_SMALL_POINTS, _SMALL_SHARE * unprocessed)
    is_sure = gains > margins
    best = int(np.where(is_sure, gains, -np.inf).argmax() if is_sure.any() else gains.argmax())
    name = systems[1 + best]
    figures = f"{unprocessed - gains[best]:.1f}% WER against {unprocessed:.1f}% without a front end"
    if is_sure.any():
        return Verdict("clean", f"Use {name}. It gives {figures}, which is more than chance would explain.")
    if (np.minimum(gains + margins, unprocessed) < small).all() and words >= 3 * 100 / small:  # The rule of three.
        return Verdict("do not clean", f"Do not clean. At best, {name} gives {figures}.")
    if (gains + margins < 0).all():
        return Verdict("do not clean", f"Do not clean. Every setting does harm: at best, {name} gives {figures}.")
    # Margins shrink with the root of the words. They must show the best gain, or rule out all but small ones.
    to_show = (margins[best] / gains[best]) ** 2 if gains[best] > 0 else math.inf
    to_rule_out = ((margins / (small - gains)) ** 2).max() if gains[best] < small else math.inf
    needed = max(2 * words * max(min(to_show, to_rule_out), 1), 3 * 100 / small)  # Just enough fails half the time.
    rounded = int(round(needed, 1 - math.floor(math.log10(needed))))
    text = f"Too few words to tell: at best, {name} gives {figures}, on {words:,} words."
    return Verdict("too few words", f"{text} A gap of this size needs about {rounded:,} words.", rounded)


def snr_groups(trials: Sequence[Trial], is_estimated: bool) -> dict[str, list[int]]:
    """The trials at each SNR, or in each range of estimates, from the lowest up."""
    groups: dict[str, list[int]] = {}
    for index in sorted(range(len(trials)), key=lambda index: trials[index].snr):
        snr = trials[index].snr
        name = _SNR_RANGES[bisect.bisect(_SNR_EDGES, snr)] if is_estimated else f"{snr:g} dB"
        groups.setdefault(name, []).append(index)
    return groups


def by_utterance(counts: np.ndarray, trials: Sequence[Trial]) -> np.ndarray:
    """Sum over the SNRs of each utterance, whose trials are not independent."""
    utterances = [trial.utterance for trial in trials]
    sums = np.zeros((max(utterances) + 1, *counts.shape[1:]), int)
    np.add.at(sums, utterances, counts)
    return sums


def system_results(
    systems: Sequence[System],
    trials: Sequence[Trial],
    kinds: np.ndarray,
    words: np.ndarray,
    groups: dict[str, list[int]],
) -> list[SystemResult]:
    """``kinds`` is ``(trials, systems, 3)`` substitutions, deletions and insertions, and ``words`` is ``(trials,)``."""
    errors = by_utterance(kinds.sum(2), trials)
    lengths = by_utterance(words, trials)
    results = []
    for column, system in enumerate(systems):
        rate = error_rate(errors[:, column], lengths)
        change = error_rate(errors[:, column] - errors[:, 0], lengths)
        substitutions, deletions, insertions = kinds[:, column].sum(0).tolist()
        by_snr = {
            name: float(100 * kinds[rows, column].sum() / max(words[rows].sum(), 1)) for name, rows in groups.items()
        }
        interval = rate.low, rate.high
        results.append(
            SystemResult(*system, rate.value, interval, change, substitutions, deletions, insertions, by_snr)
        )
    return results
