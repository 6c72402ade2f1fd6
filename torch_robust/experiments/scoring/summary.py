"""Hypotheses as accuracies and comparisons. The fields here are the keys of ``results.json``."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from torch_robust._utils import checks
from torch_robust.data.corpora import Utterance
from torch_robust.evaluation.conditions import CLEAN, Condition
from torch_robust.evaluation.errors import (
    Interval,
    character_count,
    character_errors,
    relative_cut,
    word_errors,
)
from torch_robust.experiments.model import Model
from torch_robust.experiments.schema import Config
from torch_robust.experiments.scoring.decoding import Decoded, Rows
from torch_robust.experiments.systems.base import System

Totals = dict[str, dict[str, np.ndarray]]
"""By method and key of ``MethodResult.accuracy``, the errors in each utterance."""


@dataclass(frozen=True)
class ConditionResult:
    accuracy: float
    substitutions: int
    deletions: int
    insertions: int


@dataclass(frozen=True)
class MethodResult:
    oracle: bool
    dev_accuracy: float
    insertion_penalty: float | None
    times_real_time: float
    accuracy: dict[str, Interval]
    """Of "clean", and for each set of "A", "A/babble" and "A/10 dB"."""
    conditions: dict[str, ConditionResult]
    character_errors: dict[str, Interval] | None = None
    """Rates with the keys of ``accuracy``, if any method of the run has an open vocabulary."""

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
class Results:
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


def averaged(snrs: Sequence[float]) -> list[float]:
    """Means cover 20 to 0 dB, or all SNRs if none lies in that range."""
    return [snr for snr in snrs if 0 <= snr <= 20] or list(snrs)


def _groups(conditions: Sequence[Condition]) -> dict[str, list[int]]:
    """The conditions behind each key of ``MethodResult.accuracy``."""
    headline = averaged([condition.snr for condition in conditions if condition.snr is not None])
    groups: dict[str, list[int]] = {CLEAN: [0]}
    for index, condition in enumerate(conditions[1:], 1):
        means = [condition.set, f"{condition.set}/{condition.noise}"] if condition.snr in headline else []
        for key in (*means, f"{condition.set}/{condition.snr:g} dB"):
            groups.setdefault(key, []).append(index)
    return groups


def _errors(utterances: Sequence[Utterance], decoded: Decoded) -> np.ndarray:
    """``(utterances, 3)``: substitutions, deletions and insertions, summed over the stretches of noise."""
    pairs = zip(itertools.cycle(utterances), decoded.hypotheses)
    errors = np.array([word_errors(utterance.words, hypothesis) for utterance, hypothesis in pairs])
    return errors.reshape(-1, len(utterances), 3).sum(0)


def _character_errors(utterances: Sequence[Utterance], decoded: Decoded) -> np.ndarray:
    """``(utterances,)``, summed over the stretches of noise."""
    pairs = zip(itertools.cycle(utterances), decoded.hypotheses)
    errors = np.array([character_errors(utterance.words, hypothesis) for utterance, hypothesis in pairs])
    return errors.reshape(-1, len(utterances)).sum(0)


def baseline_of(config: Config, methods: Sequence[str]) -> str:
    if config.baseline is not None:
        return checks.choice("baseline", config.baseline, methods)
    return next(name for name in ("cmn", "none", *methods) if name in methods)


def _comparisons(config: Config, words: Totals, characters: Totals) -> list[Comparison]:
    common = baseline_of(config, list(words))
    pairs = [*map(tuple, config.comparisons), *((name, common) for name in words if name != common)]
    comparisons = []
    for (name, baseline), key in itertools.product(dict.fromkeys(pairs), config.sets):
        if name in words and baseline in words:
            by_word = relative_cut(words[name][key], words[baseline][key])
            by_character = relative_cut(characters[name][key], characters[baseline][key]) if characters else None
            comparisons.append(Comparison(name, baseline, key, by_word, by_character))
    return comparisons


def _condition_result(errors: np.ndarray, words: int) -> ConditionResult:
    substitutions, deletions, insertions = errors.sum(0).tolist()
    return ConditionResult(100 * (1 - float(errors.sum() / words)), substitutions, deletions, insertions)


def summarize(
    config: Config,
    model: Model,
    systems: Mapping[str, System],
    utterances: Sequence[Utterance],
    conditions: Sequence[Condition],
    rows: Rows,
) -> Results:
    words = np.array([len(utterance.words) for utterance in utterances])
    groups = _groups(conditions)
    stretches = np.array([condition.stretches for condition in conditions])
    repeats = {key: stretches[members].sum() for key, members in groups.items()}
    characters = np.array([character_count(utterance.words) for utterance in utterances])
    spelling = any(system.open_vocabulary for system in systems.values())
    methods = {}
    totals: Totals = {}
    character_totals: Totals = {}
    for name, system in systems.items():
        decoded = [row[name] for row in rows]
        errors = np.stack([_errors(utterances, part) for part in decoded])
        totals[name] = {key: errors[members].sum((0, 2)) for key, members in groups.items()}
        character_rates = None
        if spelling:
            misspelt = np.stack([_character_errors(utterances, part) for part in decoded])
            character_totals[name] = {key: misspelt[members].sum(0) for key, members in groups.items()}
            character_rates = {
                key: relative_cut(counts, characters * repeats[key]).complement()
                for key, counts in character_totals[name].items()
            }
        methods[name] = MethodResult(
            oracle=system.oracle,
            dev_accuracy=model.methods[name].dev_accuracy,
            insertion_penalty=None if system.words is None else float(system.words.insertion_penalty),
            times_real_time=sum(part.audio_seconds for part in decoded) / sum(part.seconds for part in decoded),
            accuracy={key: relative_cut(totals[name][key], words * repeats[key]) for key in groups},
            conditions={
                condition.name: _condition_result(counts, words.sum() * condition.stretches)
                for condition, counts in zip(conditions, errors, strict=True)
            },
            character_errors=character_rates,
        )
    return Results(
        name=config.name,
        split=config.split,
        seed=config.seed,
        sets=config.sets,
        snrs=config.snrs,
        note=config.data.note,
        utterances=len(utterances),
        words=int(words.sum()),
        methods=methods,
        comparisons=_comparisons(config, totals, character_totals),
        stretches=config.stretches,
    )
