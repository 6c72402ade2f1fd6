"""Utterances as padded batches of similar duration."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_robust._utils.padding import packed, pad
from torch_robust.data.corpora import Utterance
from torch_robust.data.manifests.utterances import LazyUtterances, outlines_of
from torch_robust.features.mel import Features, MelFrontEnd

Item = TypeVar("Item")
Result = TypeVar("Result")

_CPU_SECONDS = 80
_CPU_NETWORK_SECONDS = 10
_SECONDS_PER_WINDOW = 10  # Of a batch, what takes the memory of one of Whisper's windows.
_SECONDS_PER_GIGABYTE = 20
_MOST_GIGABYTES = 64  # A larger batch is no faster, and would outgrow 32-bit indices.
_SPEAKER_SECONDS = 400


def batch_seconds(device: torch.device) -> int:
    """How much padded audio a batch holds: what suits a CPU, or fits a GPU's memory."""
    if device.type != "cuda":
        return _CPU_SECONDS
    gigabytes = round(torch.cuda.get_device_properties(device).total_memory / 2**30)
    return _SECONDS_PER_GIGABYTE * min(max(gigabytes, 1), _MOST_GIGABYTES)


def network_seconds(device: torch.device) -> int:
    """``batch_seconds`` for a neural network, which on a CPU gains nothing from a batch and loses by its padding."""
    return _CPU_NETWORK_SECONDS if device.type == "cpu" else batch_seconds(device)


def batch_windows(device: torch.device) -> int:
    """Whisper pads every clip to 30 s, so only their number counts."""
    return batch_seconds(device) // _SECONDS_PER_WINDOW


def by_duration(lengths: Sequence[int], samples: float, size: float = math.inf) -> Iterator[list[int]]:
    """The indices of batches of similar lengths, each of at most ``size`` items and, with its padding, ``samples``."""
    return packed(sorted(range(len(lengths)), key=lengths.__getitem__), lengths.__getitem__, samples, size)


def _halving(function: Callable[[list[Item]], Sequence[Result]], group: list[Item]) -> list[Result]:
    """``function``'s result for each item. A batch that does not fit the device's memory goes in two halves."""
    try:
        return list(function(group))
    except torch.OutOfMemoryError:
        if len(group) == 1:
            raise
    # Only now are the failed call's tensors free.
    return _halving(function, group[: len(group) // 2]) + _halving(function, group[len(group) // 2 :])


def _in_order(function: Callable[[list[int]], Sequence[Result]], groups: Iterator[list[int]]) -> list[Result]:
    results: dict[int, Result] = {}
    for group in groups:
        results.update(zip(group, function(group), strict=True))
    return [results[index] for index in range(len(results))]


def map_by_duration(
    function: Callable[[list[Item]], Sequence[Result]],
    items: Sequence[Item],
    samples: float,
    size: float = math.inf,
    length: Callable[[Any], int] = len,
) -> list[Result]:
    """``function``'s result for each item, in the given order. It is given the items of one batch at a time."""
    groups = by_duration(list(map(length, items)), samples, size)
    return _in_order(lambda group: _halving(function, [items[index] for index in group]), groups)


def unpadded(batch: Iterable[Tensor], like: Sequence[Tensor]) -> list[Tensor]:
    """The rows, at the lengths of the waveforms that they came from. Their last axis is time."""
    return [row[..., : len(waveform)] for row, waveform in zip(batch, like, strict=True)]


class Parts(NamedTuple):
    """The log mel of a mixture's parts, each alone."""

    speech: Tensor
    noise: Tensor


@dataclass
class Batch:
    """Utterances on a device. Features are computed once, for all the systems that ask."""

    utterances: Sequence[Utterance]
    front_end: MelFrontEnd

    @property
    def waveforms(self) -> tuple[Tensor, Tensor]:
        """``(batch, samples)``, and their lengths."""
        return pad([utterance.waveform for utterance in self.utterances], self.front_end.window.device)

    @functools.cached_property
    def features(self) -> Features:
        return self.front_end(*self.waveforms)

    @property
    def frame_lengths(self) -> Tensor:
        return self.features.frame_lengths

    @functools.cached_property
    def oracle(self) -> Parts:
        speech = [utterance.paired for utterance in self.utterances if utterance.paired is not None]
        if len(speech) < len(self.utterances):
            raise ValueError(
                "an oracle method needs the speech and the noise apart, so it cannot run on plain recordings"
            )
        noisy, lengths = self.waveforms
        clean, _ = pad(speech, noisy.device)
        return Parts(self.front_end(clean, lengths).log_mel, self.front_end(noisy - clean, lengths).log_mel)

    def unpadded(self, padded: Tensor) -> list[Tensor]:
        return [frames[:length] for frames, length in zip(padded, self.frame_lengths.tolist(), strict=True)]


class Batches:
    """Utterances batched by duration, or by speaker in their given order for systems that adapt."""

    def __init__(self, utterances: Sequence[Utterance], front_end: MelFrontEnd) -> None:
        self.utterances = utterances
        self.front_end = front_end
        self._made: dict[tuple[int, ...], Batch] = {}

    def _batch(self, group: tuple[int, ...]) -> Batch:
        """It is kept with its features, unless the audio is to stay on disk."""
        batch = self._made.get(group) or Batch([self.utterances[index] for index in group], self.front_end)
        if not isinstance(self.utterances, LazyUtterances):
            self._made[group] = batch
        return batch

    def map(self, function: Callable[[Batch], Sequence[Result]], by_speaker: bool = False) -> list[Result]:
        """``function``'s result for each utterance, in the given order."""

        def results(group: list[int]) -> Sequence[Result]:
            return function(self._batch(tuple(group)))

        outlines = outlines_of(self.utterances)
        lengths = [outline.samples for outline in outlines]
        rate = self.front_end.sample_rate
        if not by_speaker:
            groups = by_duration(lengths, batch_seconds(self.front_end.window.device) * rate)
            return _in_order(functools.partial(_halving, results), groups)
        # What a system adapts on decides its result, so these batches are the same on every device.
        speakers = [outline.speaker for outline in outlines]
        runs = itertools.groupby(sorted(range(len(speakers)), key=speakers.__getitem__), speakers.__getitem__)
        by_run = (packed(run, lengths.__getitem__, _SPEAKER_SECONDS * rate) for _, run in runs)
        return _in_order(results, itertools.chain.from_iterable(by_run))
