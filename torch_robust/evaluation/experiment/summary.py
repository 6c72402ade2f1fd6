"""Hypotheses as error rates and comparisons. The fields here are the keys of ``results.json``."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch_robust._utils.fingerprint import fingerprint
from torch_robust.evaluation.conditions import CLEAN, Condition
from torch_robust.evaluation.experiment.decoding import Decodings
from torch_robust.evaluation.intervals import Interval, Scorer, Tally
from torch_robust.recognition.words import Words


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
class PairResult:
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
    comparisons: list[PairResult]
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


def _tally(decodings: Decodings, spelt: Callable[[Words], Sequence[str]]) -> Tally:
    utterances, conditions, rows = decodings
    audio = [fingerprint(utterance.waveform) for utterance in utterances]
    tally = Tally(Scorer([spelt(utterance.words) for utterance in utterances], audio), len(conditions), len(rows[0]))
    for column, name in enumerate(rows[0]):
        for place, hypotheses in decodings.passes(name):
            tally.add(place, column, list(map(spelt, hypotheses)))
    return tally


class Summary:
    def __init__(self, decodings: Decodings, counts_characters: bool) -> None:
        self.decodings = decodings
        self.names = list(decodings.rows[0])
        self.groups = _groups(decodings.conditions)
        self.words = _tally(decodings, tuple)
        self.characters = _tally(decodings, " ".join) if counts_characters else None

    def _rates(self, tally: Tally, column: int) -> dict[str, Interval]:
        return {key: tally.rate(places, column) for key, places in self.groups.items()}

    def method(self, name: str, oracle: bool, dev_accuracy: float | None, penalty: float | None) -> MethodResult:
        _, conditions, rows = self.decodings
        column = self.names.index(name)
        by_condition = {}
        for place, condition in enumerate(conditions):
            counts = self.words.counts([place], column)
            wer = float(100 * sum(counts) / (self.words.scorer.words.sum() * condition.stretches))
            by_condition[condition.name] = ConditionResult(wer, 100 - wer, *counts)
        rates = self._rates(self.words, column)
        spelling = self._rates(self.characters, column) if self.characters else None
        speed = sum(row[name].audio_seconds for row in rows) / sum(row[name].seconds for row in rows)
        accuracies = {key: rate.complement() for key, rate in rates.items()}
        return MethodResult(oracle, dev_accuracy, penalty, speed, rates, accuracies, by_condition, spelling)

    def comparison(self, name: str, baseline: str, key: str) -> PairResult:
        pair = self.groups[key], self.names.index(name), self.names.index(baseline)
        by_character = self.characters.cut(*pair) if self.characters else None
        return PairResult(name, baseline, key, self.words.cut(*pair), by_character)
