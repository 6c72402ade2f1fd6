"""Hypotheses as error rates and comparisons. The fields here are the keys of ``results.json``."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torch_robust._utils.fingerprint import fingerprint
from torch_robust.evaluation.conditions import CLEAN, Condition
from torch_robust.evaluation.errors import character_count, character_errors
from torch_robust.evaluation.experiment.decoding import Decodings
from torch_robust.evaluation.intervals import Interval, Scorer, error_rate, summed


@dataclass(frozen=True)
class ConditionResult:
    wer: float
    accuracy: float
    substitutions: int
    deletions: int
    insertions: int


@dataclass(frozen=True)
class MethodResult:
    oracle: bool
    dev_accuracy: float | None
    insertion_penalty: float | None
    times_real_time: float
    wer: dict[str, Interval]
    """Of "clean", and for each set of "A", "A/babble" and "A/10 dB"."""
    accuracy: dict[str, Interval]
    conditions: dict[str, ConditionResult]
    character_errors: dict[str, Interval] | None = None
    """Rates with the keys of ``wer``, if any method of the run spells words."""

    def label(self, name: str) -> str:
        return f"{name} (oracle)" if self.oracle else name


@dataclass(frozen=True)
class Comparison:
    method: str
    baseline: str
    set: str
    fewer_errors: Interval
    fewer_character_errors: Interval | None = None


@dataclass(frozen=True)
class ExperimentResults:
    name: str
    split: str
    seed: int
    sets: list[str]
    snrs: list[float]
    note: str
    utterances: int
    words: int
    methods: dict[str, MethodResult]
    comparisons: list[Comparison]
    stretches: int = 1
    unit: str = "word"


def averaged(snrs: Sequence[float]) -> list[float]:
    """Means cover 20 to 0 dB, or all SNRs if none lies in that range."""
    return [snr for snr in snrs if 0 <= snr <= 20] or list(snrs)


def _groups(conditions: Sequence[Condition]) -> dict[str, list[int]]:
    """The conditions behind each key of ``MethodResult.wer``."""
    headline = averaged([condition.snr for condition in conditions if condition.snr is not None])
    groups: dict[str, list[int]] = {CLEAN: [0]}
    for index, condition in enumerate(conditions[1:], 1):
        means = [condition.set, f"{condition.set}/{condition.noise}"] if condition.snr in headline else []
        for key in (*means, f"{condition.set}/{condition.snr:g} dB"):
            groups.setdefault(key, []).append(index)
    return groups


class Summary:
    """Each method's errors in each condition, summed over the stretches of noise."""

    def __init__(self, decodings: Decodings, counts_characters: bool) -> None:
        self.decodings = decodings
        utterances, conditions, rows = decodings
        references = [utterance.words for utterance in utterances]
        self.scorer = Scorer(references, [fingerprint(utterance.waveform) for utterance in utterances])
        self.groups = _groups(conditions)
        self.errors = {name: np.zeros((len(conditions), len(self.scorer.words), 3), int) for name in rows[0]}
        self.misspelt = {name: np.zeros((len(conditions), len(utterances)), int) for name in rows[0]}
        self.characters = np.array(list(map(character_count, references))) if counts_characters else None
        for name in rows[0]:
            for place, hypotheses in decodings.passes(name):
                self.errors[name][place] += self.scorer.errors(hypotheses)
                if counts_characters:
                    self.misspelt[name][place] += list(map(character_errors, references, hypotheses))

    def _word_errors(self, name: str, key: str) -> np.ndarray:
        return self.errors[name][self.groups[key]].sum((0, 2))

    def _character_rate(self, name: str, key: str, base: np.ndarray) -> Interval:
        errors = self.misspelt[name][self.groups[key]].sum(0)
        recordings = self.scorer.recording_of_utterance
        return error_rate(summed(errors, recordings), summed(base, recordings))

    def method(self, name: str, oracle: bool, dev_accuracy: float | None, penalty: float | None) -> MethodResult:
        _, conditions, rows = self.decodings
        stretches = np.array([condition.stretches for condition in conditions])
        repeats = {key: stretches[places].sum() for key, places in self.groups.items()}
        words = self.scorer.words
        rates = {key: self.scorer.rate(self._word_errors(name, key), times * words) for key, times in repeats.items()}
        by_condition = {}
        for condition, errors in zip(conditions, self.errors[name], strict=True):
            wer = float(100 * errors.sum() / (words.sum() * condition.stretches))
            by_condition[condition.name] = ConditionResult(wer, 100 - wer, *errors.sum(0).tolist())
        spelling = None
        if (characters := self.characters) is not None:
            spelling = {key: self._character_rate(name, key, times * characters) for key, times in repeats.items()}
        speed = sum(row[name].audio_seconds for row in rows) / sum(row[name].seconds for row in rows)
        accuracies = {key: rate.complement() for key, rate in rates.items()}
        return MethodResult(oracle, dev_accuracy, penalty, speed, rates, accuracies, by_condition, spelling)

    def comparison(self, name: str, baseline: str, key: str) -> Comparison:
        by_word = self.scorer.rate(self._word_errors(name, key), self._word_errors(baseline, key)).complement()
        by_character = None
        if self.characters is not None:
            base = self.misspelt[baseline][self.groups[key]].sum(0)
            by_character = self._character_rate(name, key, base).complement()
        return Comparison(name, baseline, key, by_word, by_character)
