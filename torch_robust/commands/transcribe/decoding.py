"""Recordings to their transcripts, channel by channel where each has its own talker."""

import contextlib
import itertools
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._utils.console import complain, progress
from torch_robust.commands.transcribe.formats import Transcribed
from torch_robust.commands.transcribe.transcribers import Pretrained, Trained
from torch_robust.data.inputs import Source, SourceReader, read_ahead
from torch_robust.evaluation.channels import muted, talkers
from torch_robust.evaluation.clips import Clips
from torch_robust.evaluation.long_audio import LongRecording
from torch_robust.evaluation.transcribing import Pool, pool_seconds, pools
from torch_robust.recognition.pretrained.outputs import Transcript


class _Part(NamedTuple):
    row: int
    channel: int | None
    parts: int
    """That its recording has."""


@dataclass
class Transcription:
    transcriber: Trained | Pretrained
    device: torch.device
    track: int | None
    channels: str
    timed: bool

    def _parts(
        self, source: Source, mixed: Iterator[Tensor], reader: SourceReader
    ) -> dict[int | None, Iterator[Tensor]]:
        """The blocks of each channel that is transcribed, or under None those of their mean."""
        if source.channel is not None or isinstance(self.transcriber, Trained):
            return {source.channel: mixed}
        with reader.opened(source) as file:
            count = file.recording.channels
            is_surround = "LFE" in file.recording.layout  # Its channels are loudspeakers, not talkers.
            is_open = count > 1 and self.channels == "auto" and not is_surround
            apart = talkers(file.all_channels(source.start, source.end), self.device) if is_open else {}
        each = [reader.blocks(source._replace(channel=channel)) for channel in range(count)]
        if count > 1 and self.channels == "apart":
            return dict(enumerate(each))
        if apart:
            return {channel: muted(each[channel], crosstalk) for channel, crosstalk in apart.items()}
        return {0 if count == 1 else None: mixed}

    def _readable(self, sources: Sequence[Source]) -> Generator[tuple[_Part, Tensor | LongRecording], None, None]:
        rate = self.transcriber.sample_rate
        with (
            contextlib.closing(read_ahead(sources, rate, pool_seconds(self.device), self.track)) as recordings,
            SourceReader(rate, self.track) as reader,
        ):
            for row, mixed in zip(progress(range(len(sources)), "Transcribing"), recordings, strict=True):
                try:
                    parts = self._parts(sources[row], mixed, reader)
                    for channel, blocks in parts.items():
                        yield _Part(row, channel, len(parts)), self.transcriber.take(blocks)
                except Exception as error:
                    complain(sources[row].name, error)

    def _pool(self, sources: Sequence[Source], parts: Sequence[_Part], pool: Pool) -> list[tuple[_Part, Transcript]]:
        try:
            timed = self.timed or any(part.parts > 1 for part in parts)
            return list(zip(parts, self.transcriber.transcripts(pool, timed), strict=True))
        except Exception as error:
            if isinstance(pool, Clips) and len(parts) > 1:  # One by one, to find the recording that is at fault.
                pairs = zip(parts, pool.waveforms, strict=True)
                return list(itertools.chain(*(self._pool(sources, [part], Clips([clip])) for part, clip in pairs)))
            complain(sources[parts[0].row].name, error)
            return []

    def transcribed(self, sources: Sequence[Source]) -> Iterator[tuple[int, Transcribed]]:
        """With its row, each recording of which nothing failed."""
        found: dict[int, dict[int | None, Transcript]] = {}
        with contextlib.closing(self._readable(sources)) as recordings:
            for parts, pool in pools(recordings, self.device, self.transcriber.size):
                for part, transcript in self._pool(sources, parts, pool):
                    found.setdefault(part.row, {})[part.channel] = transcript
                    if len(found[part.row]) == part.parts:
                        yield part.row, Transcribed(sources[part.row], found.pop(part.row))
