"""The audio of a manifest's entries, read all at once or when it is asked for."""

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, overload

from torch import Tensor

from torch_robust.data.audio import AudioError, open_audio
from torch_robust.data.audio.reading import SpanReader, check_channel, check_span
from torch_robust.data.audio.recording import decoded_seconds
from torch_robust.data.corpora import Utterance
from torch_robust.data.manifests.entries import Entry, naming


def _waveforms(entries: Sequence[Entry], paths: Sequence[Path | None], sample_rate: int) -> dict[int, Tensor]:
    """By the entry's index, its span of its path, if it has one. Each file is decoded once."""
    by_path = defaultdict(list)
    for index, path in enumerate(paths):
        if path is not None:
            by_path[path].append(index)
    waveforms = {}
    for path, indices in by_path.items():
        with naming(entries[indices[0]].where), open_audio(path) as recording:
            reader = SpanReader(recording, sample_rate)
            for index in sorted(indices, key=lambda index: entries[index].start):
                entry = entries[index]
                with naming(entry.where):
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


def _header(path: Path) -> tuple[float, int]:
    with open_audio(path) as recording:
        return recording.rough_seconds(), recording.channels


def _outlines(entries: Sequence[Entry], sample_rate: int) -> Iterator[Outline]:
    header_of = functools.cache(_header)
    decode = functools.cache(decoded_seconds)

    def checked_seconds(path: Path, entry: Entry) -> float:
        seconds, channels = header_of(path)
        if max(entry.start, entry.end or 0) > seconds:  # A header can be wrong, so the file is not blamed yet.
            seconds = decode(path)
        check_channel(path, channels, entry.channel)
        check_span(path, seconds, entry.start, entry.end)
        if entry.start >= seconds:
            raise AudioError(f"{path} holds no samples" + (f" after {entry.start:g} s" if entry.start else ""))
        return seconds

    for entry in entries:
        with naming(entry.where):
            seconds = checked_seconds(entry.path, entry)
            if entry.noisy is not None and checked_seconds(entry.noisy, entry) != seconds:
                read_entries([entry], sample_rate)  # It refuses the pair if the spans do differ.
        end = seconds if entry.end is None else entry.end
        yield Outline(entry.id, entry.words, entry.speaker, round((end - entry.start) * sample_rate))


class LazyUtterances(Sequence[Utterance]):
    """Holds no audio. Every row is checked at the start, so that a missing file or span cannot stop a long run."""

    def __init__(self, entries: Sequence[Entry], sample_rate: int) -> None:
        self.entries = entries
        self.sample_rate = sample_rate
        self.outlines = list(_outlines(entries, sample_rate))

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
