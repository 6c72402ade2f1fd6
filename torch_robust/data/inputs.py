"""The recordings that a command's files, folders and manifests name."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Self

from torch import Tensor

from torch_robust._utils.console import complain
from torch_robust.data.audio import audio_files, open_audio
from torch_robust.data.audio.reading import SpanReader
from torch_robust.data.manifests.reading import is_manifest, read_manifest


class Source(NamedTuple):
    name: str
    path: Path
    start: float = 0.0
    end: float | None = None
    channel: int | None = None


def sources_in(given: str) -> list[Source]:
    path = Path(given)
    if is_manifest(path):
        entries = read_manifest(path, needs_text=False)
        return [Source(entry.id, entry.noisy or entry.path, entry.start, entry.end, entry.channel) for entry in entries]
    if not os.path.isdir(path):  # noqa: PTH112 - unlike Path.is_dir, it never raises
        return [Source(given, path)]
    if not (files := audio_files(path)):
        raise ValueError("the folder holds no audio files")
    return [Source(str(file), file) for file in files]


def list_sources(inputs: Sequence[str]) -> tuple[list[Source], int]:
    """The recordings in order, and the number of inputs that could not be listed, which are reported."""
    sources = []
    failures = 0
    for given in inputs:
        try:
            sources += sources_in(given)
        except (ValueError, OSError) as error:
            complain(given, error)
            failures += 1
    return sources, failures


class SourceReader:
    """Keeps the last file open, so that its segments need not each decode it from the start."""

    def __init__(self, sample_rate: int, track: int | None = None) -> None:
        self.track = track
        self.sample_rate = sample_rate
        self._files = contextlib.ExitStack()
        self._reader: SpanReader | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._files.close()

    def blocks(self, source: Source) -> Iterator[Tensor]:
        """One channel, as consecutive ``(samples,)``."""
        reader = self._reader
        self._reader = None  # After a failure the file is opened anew.
        if reader is None or reader.recording.path != source.path or not reader.can_read(source.start):
            self._files.close()
            reader = SpanReader(self._files.enter_context(open_audio(source.path, self.track)), self.sample_rate)
        yield from reader.blocks(source.start, source.end, source.channel)
        self._reader = reader
