"""The recordings that a command's files, folders and manifests name, and reading them ahead of their use."""

import collections
import contextlib
import itertools
import os
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple, TypeVar

from torch import Tensor

from torch_robust.data.audio import audio_files, open_audio
from torch_robust.data.audio.reading import SpanReader
from torch_robust.data.manifests.entries import Entry
from torch_robust.data.manifests.reading import is_manifest, read_manifest

Item = TypeVar("Item")

_BLOCK_SECONDS = 4


class Source(NamedTuple):
    name: str
    path: Path
    start: float = 0.0
    end: float | None = None
    channel: int | None = None


def source_of(entry: Entry) -> Source:
    """Of a pair, the noisy side."""
    return Source(entry.id, entry.noisy or entry.path, entry.start, entry.end, entry.channel)


def sources_in(given: str) -> list[Source]:
    path = Path(given)
    if is_manifest(path):
        return [source_of(entry) for entry in read_manifest(path, needs_text=False)]
    if not os.path.isdir(path):  # noqa: PTH112 - unlike Path.is_dir, it never raises
        return [Source(given, path)]
    if not (files := audio_files(path)):
        raise ValueError(f"{path}: the folder holds no audio files")
    return [Source(str(file), file) for file in files]


class SourceReader(contextlib.ExitStack):
    """Keeps the last file open, so that its segments need not each decode it from the start."""

    def __init__(self, sample_rate: int, track: int | None = None) -> None:
        super().__init__()
        self.track = track
        self.sample_rate = sample_rate
        self._reader: SpanReader | None = None

    @contextlib.contextmanager
    def opened(self, source: Source) -> Iterator[SpanReader]:
        reader = self._reader
        self._reader = None  # After a failure the file is opened anew.
        if reader is None or reader.recording.path != source.path or not reader.can_read(source.start):
            self.close()
            reader = SpanReader(self.enter_context(open_audio(source.path, self.track)), self.sample_rate)
        yield reader
        self._reader = reader

    def blocks(self, source: Source) -> Iterator[Tensor]:
        """One channel, as consecutive ``(samples,)``."""
        with self.opened(source) as reader:
            yield from reader.blocks(source.start, source.end, source.channel)


def _ahead(items: Iterator[Item], depth: int) -> Generator[Item, None, None]:
    """A thread keeps so many of the items ready."""
    thread = ThreadPoolExecutor(1)
    try:
        coming = collections.deque(thread.submit(list, itertools.islice(items, 1)) for _ in range(depth))
        while found := coming.popleft().result():
            coming.append(thread.submit(list, itertools.islice(items, 1)))
            yield from found
    finally:
        thread.shutdown(cancel_futures=True)


def _numbered_blocks(sources: Sequence[Source], reader: SourceReader) -> Iterator[tuple[int, Tensor | Exception]]:
    for index, source in enumerate(sources):
        try:
            for block in reader.blocks(source):
                yield from ((index, part) for part in block.split(_BLOCK_SECONDS * reader.sample_rate))
        except Exception as error:
            yield index, error


def _raising(blocks: Iterator[tuple[int, Tensor | Exception]]) -> Iterator[Tensor]:
    for _, block in blocks:
        if isinstance(block, Exception):
            raise block
        yield block


def read_ahead(
    sources: Sequence[Source], sample_rate: int, seconds: float, track: int | None = None
) -> Generator[Iterator[Tensor], None, None]:
    """Each recording as consecutive ``(samples,)``, while a thread reads about ``seconds`` further.

    A recording's blocks are gone once the next is asked for. One that cannot be read raises when its blocks are.
    """
    depth = 1 + int(2 * seconds / _BLOCK_SECONDS)  # The blocks of short files are about half full.
    with (
        SourceReader(sample_rate, track) as reader,
        contextlib.closing(_ahead(_numbered_blocks(sources, reader), depth)) as blocks,
    ):
        for _, own in itertools.groupby(blocks, lambda numbered: numbered[0]):
            yield _raising(own)
