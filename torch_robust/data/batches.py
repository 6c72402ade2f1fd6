"""Utterances as padded batches."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from torch import Tensor

from torch_robust._utils.padding import pad
from torch_robust.data.corpora import Utterance
from torch_robust.data.manifests.utterances import LazyUtterances, outlines_of
from torch_robust.features.mel import Features, MelFrontEnd

Result = TypeVar("Result")

_BATCH_SECONDS = 80
_SPEAKER_BATCH_SECONDS = 400


class Parts(NamedTuple):
    """The log mel of a mixture's parts, each alone."""

    speech: Tensor
    noise: Tensor


@dataclass
class Batch:
    """Utterances on a device. Features are computed once, for all the systems that ask."""

    utterances: Sequence[Utterance]
    front_end: MelFrontEnd

    def _padded(self, waveforms: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        waveform, lengths = pad(waveforms)
        device = self.front_end.window.device
        return waveform.to(device), lengths.to(device)

    @property
    def waveforms(self) -> tuple[Tensor, Tensor]:
        """``(batch, samples)``, and their lengths."""
        return self._padded([utterance.waveform for utterance in self.utterances])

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
        clean, lengths = self._padded(speech)
        noisy, _ = self.waveforms
        return Parts(self.front_end(clean, lengths).log_mel, self.front_end(noisy - clean, lengths).log_mel)

    def unpadded(self, padded: Tensor) -> list[Tensor]:
        return [frames[:length] for frames, length in zip(padded, self.frame_lengths.tolist(), strict=True)]


class Batches:
    """Utterances batched by length, or by speaker in their given order for systems that adapt."""

    def __init__(self, utterances: Sequence[Utterance], front_end: MelFrontEnd) -> None:
        self.utterances = utterances
        self.front_end = front_end
        self._made: dict[bool, list[tuple[list[int], Batch]]] = {}

    def _groups(self, by_speaker: bool) -> Iterator[list[int]]:
        outlines = outlines_of(self.utterances)
        lengths = [outline.samples for outline in outlines]
        speakers = [outline.speaker for outline in outlines]
        budget = (_SPEAKER_BATCH_SECONDS if by_speaker else _BATCH_SECONDS) * self.front_end.sample_rate
        group: list[int] = []
        longest = 0
        for index in sorted(range(len(lengths)), key=lambda index: speakers[index] if by_speaker else lengths[index]):
            full = max(longest, lengths[index]) * (len(group) + 1) > budget
            if group and (full or (by_speaker and speakers[index] != speakers[group[0]])):
                yield group
                group = []
                longest = 0
            group.append(index)
            longest = max(longest, lengths[index])
        if group:
            yield group

    def _batch(self, group: Sequence[int]) -> Batch:
        return Batch([self.utterances[index] for index in group], self.front_end)

    def _batches(self, by_speaker: bool) -> Iterable[tuple[list[int], Batch]]:
        """They are kept with their features, unless the audio is to stay on disk."""
        batches = ((group, self._batch(group)) for group in self._groups(by_speaker))
        if isinstance(self.utterances, LazyUtterances):
            return batches
        if by_speaker not in self._made:
            self._made[by_speaker] = list(batches)
        return self._made[by_speaker]

    def map(self, function: Callable[[Batch], Sequence[Result]], by_speaker: bool = False) -> list[Result]:
        """``function``'s result for each utterance, in the given order."""
        results: dict[int, Result] = {}
        for group, batch in self._batches(by_speaker):
            results.update(zip(group, function(batch), strict=True))
        return [results[index] for index in range(len(results))]
