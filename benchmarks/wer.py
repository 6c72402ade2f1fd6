"""Word errors of a recogniser behind a denoiser: what the recogniser benchmarks share."""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from peers import RATE, denoise, remembered
from recognizers import Recognizer

from torch_robust.data import Utterance
from torch_robust.experiments.scoring.errors import error_rate, word_errors


def errors(
    recognizer: Recognizer, utterances: Sequence[Utterance], name: str, dry: float | None, cache: Path
) -> np.ndarray:
    """``(utterances, 2)``: the word errors in each, and the words of its reference."""
    counts = []
    for utterance in utterances:
        samples = denoise(name, utterance.waveform.numpy(), RATE, dry, cache)
        text = remembered(cache, recognizer.cache_key, samples, functools.partial(recognizer, samples))
        reference = recognizer.words(" ".join(utterance.words))
        counts.append([sum(word_errors(reference, recognizer.words(str(text)))), len(reference)])
    return np.array(counts)


def wer(counts: np.ndarray, less: np.ndarray | None = None) -> list[float]:
    """In percent, then the ends of its 95% interval. With ``less``, it is the paired difference from those counts."""
    rate = error_rate(counts[:, 0] - (0 if less is None else less[:, 0]), counts[:, 1])
    return [round(value, 1) for value in (rate.value, rate.low, rate.high)]


def summary(counts: Mapping[str, np.ndarray], references: Sequence[str]) -> dict:
    """Each system's WER, and its paired difference from each reference."""
    table: dict = {"words": int(next(iter(counts.values()))[:, 1].sum())}
    for name, own in counts.items():
        others = [other for other in references if other in counts and other != name]
        table[name] = {"WER": wer(own)} | {f"minus {other}": wer(own, counts[other]) for other in others}
    return table
