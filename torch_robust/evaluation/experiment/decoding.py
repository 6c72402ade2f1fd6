"""Decoding every condition with every method."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import torch

from torch_robust._utils import processes
from torch_robust._utils.console import progress
from torch_robust.data.batches import Batches
from torch_robust.data.corpora import Utterance
from torch_robust.evaluation.conditions import Condition
from torch_robust.features.mel import MelFrontEnd
from torch_robust.recognition.words import Words


class Decoding(NamedTuple):
    """One method in one condition."""

    hypotheses: list[Words]
    """In the order of ``Condition.mixed``."""
    seconds: float
    audio_seconds: float


class Decodings(NamedTuple):
    utterances: Sequence[Utterance]
    conditions: Sequence[Condition]
    rows: Sequence[Mapping[str, Decoding]]
    """For each condition, the result of each method."""

    def noises(self, key: str) -> list[str]:
        """Of one set."""
        return list(dict.fromkeys(condition.noise for condition in self.conditions[1:] if condition.set == key))

    def passes(self, method: str) -> Iterator[tuple[int, list[Words]]]:
        """The index of a condition with a hypothesis for each utterance, once for each stretch of its noise."""
        count = len(self.utterances)
        for place, row in enumerate(self.rows):
            for first in range(0, len(row[method].hypotheses), count):
                yield place, row[method].hypotheses[first : first + count]


@torch.no_grad()
def decode(
    methods: Mapping[str, Callable[[Batches], list[Words]]],
    front_end: MelFrontEnd,
    utterances: Sequence[Utterance],
    conditions: Sequence[Condition],
) -> Decodings:
    """Processes share the conditions, and all get the whole."""
    rate = front_end.sample_rate
    rows = []
    for condition in progress(processes.shard(conditions), "Decoding"):
        batches = Batches(condition.mixed(utterances, rate, front_end.window.device), front_end)
        audio_seconds = sum(len(utterance.waveform) for utterance in batches.utterances) / rate
        start = time.perf_counter()
        batches.map(lambda batch: batch.frame_lengths.tolist())
        shared_seconds = time.perf_counter() - start  # Every method is charged for the features.
        row = {}
        for name, transcribe in methods.items():
            start = time.perf_counter()
            hypotheses = transcribe(batches)
            row[name] = Decoding(hypotheses, shared_seconds + time.perf_counter() - start, audio_seconds)
        rows.append(row)
    return Decodings(utterances, conditions, processes.unshard(rows))
