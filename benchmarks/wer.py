"""Word errors of a recogniser behind a denoiser: what the recogniser benchmarks share."""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from peers import RATE, denoise
from recognizers import Recognizer

from torch_robust.data import Utterance
from torch_robust.evaluation import systems
from torch_robust.evaluation.errors import word_errors
from torch_robust.evaluation.intervals import error_rate
from torch_robust.evaluation.journal import Journal
from torch_robust.evaluation.transcribing import pools

_CPU = torch.device("cpu")
_journal = functools.cache(Journal)


def errors(
    recognizer: Recognizer, utterances: Sequence[Utterance], name: str, dry: float | None, cache: Path
) -> np.ndarray:
    """``(utterances, 2)``: the word errors in each, and the words of its reference."""
    cleaned = (torch.tensor(denoise(name, item.waveform.numpy(), RATE, dry, cache)).float() for item in utterances)
    module = getattr(recognizer, "recognizer", recognizer)
    known = systems.OpenedRecognizer(recognizer.cache_key, module, "en", recognizer.cache_key)
    texts = []
    for _, pool in pools(enumerate(cleaned), _CPU):
        texts += _journal(cache).transcripts(known, *pool.kept(_CPU), None)
    counts = []
    for utterance, text in zip(utterances, texts, strict=True):
        reference = recognizer.words(" ".join(utterance.words))
        counts.append([sum(word_errors(reference, recognizer.words(text))), len(reference)])
    return np.array(counts)


def wer(counts: np.ndarray, less: np.ndarray | None = None) -> list[float]:
    """In percent, then the ends of any 95% interval. With ``less``, it is the paired difference from those counts."""
    rate = error_rate(counts[:, 0] - (0 if less is None else less[:, 0]), counts[:, 1], is_change=less is not None)
    return [round(value, 1) for value in (rate.value, rate.low, rate.high) if value is not None]


def summary(counts: Mapping[str, np.ndarray], references: Sequence[str]) -> dict:
    """Each system's WER, and its paired difference from each reference."""
    table: dict = {"words": int(next(iter(counts.values()))[:, 1].sum())}
    for name, own in counts.items():
        others = [other for other in references if other in counts and other != name]
        table[name] = {"WER": wer(own)} | {f"minus {other}": wer(own, counts[other]) for other in others}
    return table
