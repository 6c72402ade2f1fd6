"""Audio files as mono waveforms at a chosen rate."""

import contextlib
import functools
import math
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soxr
import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust.data.audio.converting import mix_down, resampled
from torch_robust.data.audio.recording import AudioError, Recording, open_audio
from torch_robust.data.audio.scale import ScaleMeter

_BLOCK_SECONDS = 60
_SLACK_SECONDS = 0.5  # By which an end may lie past the file's, as in Kaldi and Lhotse.


def resample(waveform: Tensor, rate: int, new_rate: int) -> Tensor:
    """Resample ``(samples,)``. Unlike a polyphase table, soxr's cost does not explode at odd ratios."""
    return waveform if rate == new_rate else torch.from_numpy(soxr.resample(waveform.numpy(), rate, new_rate))


def check_span(path: Path, seconds: float, start: float, end: float | None) -> None:
    if start > seconds or (end or 0) > seconds + _SLACK_SECONDS + 1e-6:
        raise AudioError(f"{path}: it lasts {seconds:.2f} s, but {end or start:.2f} s were asked for")


def check_channel(path: Path, channels: int, channel: int | None) -> None:
    if channel is not None and channel >= channels:
        raise AudioError(f"{path}: it has no channel {channel}; choose from 0 to {channels - 1}")


@functools.lru_cache(maxsize=4096)
def _full_scale(path: Path, track: int | None, version: tuple[int, int]) -> float:
    """Of a whole file, so that its spans agree. ``version`` tells the file from one that replaced it."""
    meter = ScaleMeter()
    # Damage is reported by the read that reaches it.
    with contextlib.suppress(AudioError), open_audio(path, track) as recording:
        for samples in recording.blocks(1):
            meter.add(samples)
    return meter.full_scale


class SpanReader:
    """Reads spans of a recording in the order of their starts, so that a file with many is decoded only once."""

    def __init__(self, recording: Recording, sample_rate: int) -> None:
        self.recording = recording
        self.sample_rate = sample_rate
        self._scale = 1.0
        if recording.floating:
            status = recording.path.stat()
            self._scale = _full_scale(recording.path.absolute(), recording.track, (status.st_mtime_ns, status.st_size))
        if self._scale != 1:
            recording.warnings.append(
                f"{recording.path}: its floats lie far beyond full scale, and were divided by {self._scale:.0f}"
            )

    def can_read(self, start: float) -> bool:
        return round(start * self.recording.rate) >= self.recording.earliest

    def _blocks(self, start: float, end: float | None, seconds: float) -> Iterator[np.ndarray]:
        recording = self.recording
        first = round(start * recording.rate)
        last = math.inf if end is None else round(end * recording.rate)
        for samples in recording.blocks(seconds, first, last):
            yield samples / self._scale
        check_span(recording.path, recording.position / recording.rate, first / recording.rate, end)

    def _mono_blocks(
        self, start: float, end: float | None, channel: int | None, seconds: float
    ) -> Iterator[np.ndarray]:
        check_channel(self.recording.path, self.recording.channels, channel)
        for samples in self._blocks(start, end, seconds):
            yield mix_down(samples) if channel is None else np.ascontiguousarray(samples[:, channel])
        for message in self.recording.warnings:
            warnings.warn(message, stacklevel=4)
        self.recording.warnings.clear()

    def _resampled(self, blocks: Iterator[np.ndarray], channels: int = 1) -> Iterator[Tensor]:
        return map(torch.from_numpy, resampled(blocks, self.recording.rate, self.sample_rate, channels))

    def read(self, start: float, end: float | None, channel: int | None) -> Tensor:
        (mono,) = self._mono_blocks(start, end, channel, math.inf)
        return resample(torch.from_numpy(mono), self.recording.rate, self.sample_rate)

    def blocks(self, start: float, end: float | None, channel: int | None) -> Iterator[Tensor]:
        """What ``read`` gives, a minute at a time."""
        return self._resampled(self._mono_blocks(start, end, channel, _BLOCK_SECONDS))

    def all_channels(self, start: float, end: float | None) -> Iterator[Tensor]:
        """``blocks`` as ``(samples, channels)``, and without warnings."""
        return self._resampled(self._blocks(start, end, _BLOCK_SECONDS), self.recording.channels)


def read_audio(
    path: str | Path,
    sample_rate: int,
    *,
    start: float = 0.0,
    end: float | None = None,
    channel: int | None = None,
    track: int | None = None,
) -> Tensor:
    """Read a file, or a span of it, as one channel.

    Spans are exact to the sample, and a lossy file is decoded from its start to reach them. Files that were joined
    with ``cat`` are read whole, and a change of rate or channels is converted, with a warning. A damaged or truncated
    FLAC file is refused. Other files are read as far as they go, and a hole gives a warning, except in MP2 and AVI.
    Floats that mostly lie beyond full scale are taken to be on an integer's scale, and divided by it with a warning.

    Args:
        path: A local file. Its content tells its format.
        sample_rate: To resample to.
        start, end: In seconds.
        channel: Counted from 0. Without it the channels are averaged, with any inverted one turned over first.
        track: Which of several sound tracks, counted from 0. Without it, the one that the file marks as its default.

    Returns:
        ``(samples,)``, with full scale 1.

    Example:
        >>> import soundfile
        >>> soundfile.write("stereo.flac", torch.tensor([0.25, 0.5]).repeat(8000, 1), 8000)
        >>> read_audio("stereo.flac", 8000, end=0.0005, channel=1)
        tensor([0.5000, 0.5000, 0.5000, 0.5000])
    """
    if start < 0 or (end is not None and end < start):
        raise ValueError(f"start and end must be seconds with 0 <= start <= end, got {start} and {end}")
    if channel is not None:
        checks.integer("channel", channel, 0)
    if track is not None:
        checks.integer("track", track, 0)
    with open_audio(Path(path), track) as recording:
        return SpanReader(recording, sample_rate).read(start, end, channel)
