"""Word errors of a recogniser behind a denoiser: what the recogniser benchmarks share."""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from peers import RATE, cache_file, denoise, remembered
from recognizers import Pretrained, Recognizer

from torch_robust.data import Utterance
from torch_robust.evaluation.errors import error_rate, word_errors

_BATCH = 16


def _transcribe_ahead(recognizer: Pretrained, waveforms: Sequence[np.ndarray], cache: Path) -> None:
    """Fill the cache in batches, in which Whisper decodes several times faster."""
    missing = [samples for samples in waveforms if not cache_file(cache, recognizer.cache_key, samples).exists()]
    missing.sort(key=len)
    for start in range(0, len(missing), _BATCH):
        batch = missing[start : start + _BATCH]
        for samples, text in zip(batch, recognizer.in_batch(batch), strict=True):
            remembered(cache, recognizer.cache_key, samples, functools.partial(np.array, text))


def errors(
    recognizer: Recognizer, utterances: Sequence[Utterance], name: str, dry: float | None, cache: Path
) -> np.ndarray:
    """``(utterances, 2)``: the word errors in each, and the words of its reference."""
    waveforms = [denoise(name, utterance.waveform.numpy(), RATE, dry, cache) for utterance in utterances]
    if isinstance(recognizer, Pretrained):
        _transcribe_ahead(recognizer, waveforms, cache)
    counts = []
    for utterance, samples in zip(utterances, waveforms, strict=True):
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
