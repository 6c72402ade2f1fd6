"""The audio of a manifest's entries, read all at once or when it is asked for."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, overload

from torch import Tensor

from torch_robust.data.audio import AudioError, open_audio
from torch_robust.data.audio.reading import SpanReader, check_channel, check_span
from torch_robust.data.corpora import Utterance
from torch_robust.data.manifests.entries import Entry


@contextlib.contextmanager
def _naming(entry: Entry) -> Iterator[None]:
    try:
        yield
    except AudioError as error:
        raise ValueError(f"{entry.where}: {error}") from None


def _waveforms(entries: Sequence[Entry], paths: Sequence[Path | None], sample_rate: int) -> dict[int, Tensor]:
    """By the entry's index, its span of its path, if it has one. Each file is decoded once."""
    by_path = defaultdict(list)
    for index, path in enumerate(paths):
        if path is not None:
            by_path[path].append(index)
    waveforms = {}
    for path, indices in by_path.items():
        with _naming(entries[indices[0]]), open_audio(path) as recording:
            reader = SpanReader(recording, sample_rate)
            for index in sorted(indices, key=lambda index: entries[index].start):
                entry = entries[index]
                with _naming(entry):
                    waveforms[index] = reader.read(entry.start, entry.end, entry.channel)
    return waveforms


def read_entries(entries: Sequence[Entry], sample_rate: int) -> list[Utterance]:
    clean = _waveforms(entries, [entry.path for entry in entries], sample_rate)
    noisy = _waveforms(entries, [entry.noisy for entry in entries], sample_rate)
    utterances = []
    for index, entry in enumerate(entries):
        if index in noisy and len(noisy[index]) != len(clean[index]):
            raise ValueError(
                f"{entry.where}: the pair {entry.path} and {entry.noisy} differ in length, "
                f"{len(clean[index])} against {len(noisy[index])} samples"
            )
        if not len(clean[index]):
            raise ValueError(f"{entry.where}: {entry.path} holds no samples")
        utterances.append(Utterance(entry.id, clean[index], entry.words, entry.speaker, noisy.get(index)))
    return utterances


class Outline(NamedTuple):
    """What is known of an utterance without its audio."""

    id: str
    words: tuple[str, ...]
    speaker: str
    samples: int
    """Of a lazy utterance, this is a header's word: fit to batch by, and for nothing else."""


class _Lengths:
    """Checks entries against their files' headers. A header can be wrong, so a file is decoded before it is blamed."""

    def __init__(self) -> None:
        self.seconds: dict[Path, float] = {}
        self.channels: dict[Path, int] = {}
        self.decoded: set[Path] = set()

    def _decode(self, path: Path) -> None:
        if path not in self.decoded:
            with open_audio(path) as recording:
                self.seconds[path] = recording.seconds()
            self.decoded.add(path)

    def check(self, path: Path, entry: Entry) -> None:
        if path not in self.seconds:
            with open_audio(path) as recording:
                self.channels[path] = recording.channels
                self.seconds[path] = recording.rough_seconds()
        if max(entry.start, entry.end or 0) > self.seconds[path]:
            self._decode(path)
        check_channel(path, self.channels[path], entry.channel)
        check_span(path, self.seconds[path], entry.start, entry.end)
        if entry.start >= self.seconds[path]:
            raise AudioError(f"{path} holds no samples" + (f" after {entry.start:g} s" if entry.start else ""))


class LazyUtterances(Sequence[Utterance]):
    """Holds no audio. Every row is checked at the start, so that a missing file or span cannot stop a long run."""

    def __init__(self, entries: Sequence[Entry], sample_rate: int) -> None:
        self.entries = entries
        self.sample_rate = sample_rate
        self.outlines = []
        lengths = _Lengths()
        for entry in entries:
            for path in filter(None, (entry.path, entry.noisy)):
                with _naming(entry):
                    lengths.check(path, entry)
            if entry.noisy is not None and lengths.seconds[entry.noisy] != lengths.seconds[entry.path]:
                read_entries([entry], sample_rate)  # It refuses the pair if the spans do differ.
            end = lengths.seconds[entry.path] if entry.end is None else entry.end
            samples = round(max(end - entry.start, 0) * sample_rate)
            self.outlines.append(Outline(entry.id, entry.words, entry.speaker, samples))

    def __len__(self) -> int:
        return len(self.entries)

    @overload
    def __getitem__(self, index: int) -> Utterance: ...

    @overload
    def __getitem__(self, index: slice) -> list[Utterance]: ...

    def __getitem__(self, index: int | slice) -> Utterance | list[Utterance]:
        if isinstance(index, slice):
            return read_entries(self.entries[index], self.sample_rate)
        return read_entries([self.entries[index]], self.sample_rate)[0]


def outlines_of(utterances: Sequence[Utterance]) -> list[Outline]:
    if isinstance(utterances, LazyUtterances):
        return utterances.outlines
    return [Outline(item.id, item.words, item.speaker, len(item.waveform)) for item in utterances]
