"""Word errors of a recogniser behind a denoiser: what the recogniser benchmarks share."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from judges import Moonshine, PocketSphinx
from peers import RATE, denoise, remembered
from torch import Tensor

from torch_robust.data import Utterance
from torch_robust.experiments.feeding.conditions import Condition
from torch_robust.experiments.scoring.errors import relative_cut, word_errors

Judge = Moonshine | PocketSphinx


def in_noise(
    utterances: Sequence[Utterance], noises: Mapping[str, Tensor], snrs: Sequence[float | None]
) -> list[Utterance]:
    """The noises and SNRs take turns over the utterances."""
    conditions = [Condition("", name, snr, noises[name]) for snr, name in itertools.product(snrs, noises)]
    return [conditions[index % len(conditions)].apply(utterance, RATE) for index, utterance in enumerate(utterances)]


def errors(judge: Judge, utterances: Sequence[Utterance], name: str, dry: float | None, cache: Path) -> np.ndarray:
    """The word errors in each utterance."""
    counts = []
    for utterance in utterances:
        samples = denoise(name, utterance.waveform.numpy(), RATE, dry, cache)
        text = remembered(cache, judge.cache_key, samples, functools.partial(judge, samples))
        counts.append(sum(word_errors(utterance.words, tuple(str(text).split()))))
    return np.array(counts)


def error_rate(counts: np.ndarray, utterances: Sequence[Utterance]) -> list[float]:
    """In percent, then the ends of its 95% interval. Give it a difference of counts for a paired interval."""
    accuracy = relative_cut(counts, np.array([len(utterance.words) for utterance in utterances]))
    return [round(100 - value, 1) for value in (accuracy.value, accuracy.high, accuracy.low)]


def summary(counts: Mapping[str, np.ndarray], utterances: Sequence[Utterance], references: Sequence[str]) -> dict:
    """Each system's error rate, and its paired difference from each reference."""
    table: dict = {"words": sum(len(utterance.words) for utterance in utterances)}
    for name, own in counts.items():
        table[name] = {"errors": error_rate(own, utterances)}
        for other in references:
            if other in counts and other != name:
                table[name][f"less {other}"] = error_rate(own - counts[other], utterances)
    return table
