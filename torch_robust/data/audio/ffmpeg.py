"""Decoding through PyAV: MP3, M4A, WebM, the sound of videos, and whatever else libsndfile cannot read exactly."""

import itertools
from collections.abc import Iterator
from typing import Any

import av
import numpy as np
from av.audio.plane import AudioPlane

from torch_robust.data.audio.decoder import DamageError, UnknownFormatError, Warn
from torch_robust.data.audio.parts import TAGS, Part

# Only formats that hold their own sound. With no protocol allowed, nothing that a file names can be opened.
_CONTAINERS = (
    "aac ac3 aiff amr ape asf au avi caf eac3 flac g722 matroska mov mp3 mpeg mpegts nistsphere ogg shn w64 wav wv"
)
_OPTIONS = {"format_whitelist": ",".join(_CONTAINERS.split()), "protocol_whitelist": "none"}
# Before version 19, which has no such argument, PyAV refuses a file whose tags are not UTF-8.
_ANY_TAGS: dict[str, Any] = {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}
_JITTER_SECONDS = 0.1
_LONGEST_GAP_SECONDS = 3600
_SAMPLE_TYPES = {"u8": "u1", "s16": "i2", "s32": "i4", "s64": "i8", "flt": "f4", "dbl": "f8"}


def _samples(frame: Any) -> np.ndarray:
    """A frame as float32 ``(samples, channels)``.

    PyAV's resampler would do this, but its threads live until a garbage collection, and one in a forked DataLoader
    worker waits for them for ever.
    """
    dtype = np.dtype(_SAMPLE_TYPES[frame.format.packed.name])
    channels = len(frame.layout.channels)
    planes = channels if frame.format.is_planar else 1
    count = frame.samples * channels // planes
    columns = [np.frombuffer(AudioPlane(frame, index), dtype, count) for index in range(planes)]  # type: ignore[call-overload]
    samples = np.stack(columns, 1).reshape(-1, channels).astype(np.float32)
    if dtype.kind == "f":
        return samples
    samples /= 2 ** (8 * dtype.itemsize - 1)
    return samples - 1 if dtype.kind == "u" else samples


class FfmpegDecoder:
    def __init__(self, part: Part, warn: Warn) -> None:
        self.warn = warn
        part.seek(0)
        try:
            self.file: Any = av.open(part, "r", part.container, container_options=_OPTIONS, **_ANY_TAGS)
        except av.FFmpegError as error:
            raise UnknownFormatError(error.strerror) from None
        try:
            self._start()
        except BaseException:
            self.close()
            raise

    def _start(self) -> None:
        """The first frame tells the format: that of AAC, for one, can differ from its header's."""
        tracks = self.file.streams.audio
        if not tracks:
            raise DamageError("it has no sound track")
        if len(tracks) > 1:
            self.warn(f"only the first of its {len(tracks)} sound tracks was read")
        self.track = tracks[0]
        if self.track.codec_context is None:
            raise UnknownFormatError("there is no decoder for its sound")
        self.track.codec_context.thread_count = 1  # Threads would hang a forked worker; see `_samples`.
        frames = self._frames()
        first = next(frames, None)
        if first is None:
            raise UnknownFormatError("none of its sound can be decoded")
        self.rate = first.sample_rate
        self.channels = len(first.layout.channels)
        self.promised = (self.file.duration or 0) * self.rate // av.time_base
        lossless = self.track.codec_context.codec.lossless
        self.deep = lossless and first.format.bits > 16
        self.blocks = self._trimmed(self._blocks(itertools.chain([first], frames)))

    def _frames(self) -> Iterator[Any]:
        failed = None
        try:
            for packet in self.file.demux(self.track):
                try:
                    frames = packet.decode()
                except av.InvalidDataError:
                    if failed is None and not bytes(packet).startswith(TAGS):
                        failed = float((packet.pts or 0) * self.track.time_base)
                    continue
                if frames and failed is not None:  # A bad packet at the very end is only a file cut short.
                    self.warn(f"it is damaged at about {failed:.1f} s, where some sound is missing")
                    failed = None
                yield from frames
        except av.FFmpegError as error:
            raise DamageError(f"damaged or cut short ({error.strerror})") from None

    def _silence(self, seconds: float) -> Iterator[np.ndarray]:
        if seconds > _LONGEST_GAP_SECONDS:
            raise DamageError(f"damaged (its clock jumps by {seconds:.0f} s)")
        self.warn("it has gaps, which were filled with silence")
        count = round(seconds * self.rate)
        for done in range(0, count, self.rate):
            yield np.zeros((min(self.rate, count - done), self.channels), np.float32)

    def _blocks(self, frames: Iterator[Any]) -> Iterator[np.ndarray]:
        """Gaps in the time stamps become silence, so that later words keep their times."""
        due = None
        for frame in frames:
            if (frame.sample_rate, len(frame.layout.channels)) != (self.rate, self.channels):
                raise DamageError("its sample rate or its channels change on the way; split it there")
            if due is not None and frame.time is not None and frame.time - due > _JITTER_SECONDS:
                yield from self._silence(frame.time - due)
            due = None if frame.time is None else frame.time + frame.samples / self.rate
            yield _samples(frame)

    def _promised(self) -> int:
        """The samples that MP4 or Matroska declares, or zero. The lengths of other formats are guesses."""
        if not self.file.format.name.startswith(("mov", "matroska")):
            return 0
        if self.track.duration is not None:
            return round(self.track.duration * self.track.time_base * self.rate)
        if len(self.file.streams) == 1 and self.file.duration is not None:
            return round((self.file.duration - (self.file.start_time or 0)) / av.time_base * self.rate)
        return 0

    def _trimmed(self, blocks: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        """An encoder pads its last frame, and only an MP4's declared length says by how much."""
        last = next(blocks)
        count = len(last)
        for block in blocks:
            yield last
            last = block
            count += len(block)
        excess = count - self._promised()
        padded = self.file.format.name.startswith("mov") and 0 < excess < len(last) < count
        yield last[:-excess] if padded else last
        if -excess > self.rate / 2:
            self.warn(f"{-excess / self.rate:.2f} s of it are damaged or cut off, and were left out")

    def next_block(self) -> np.ndarray | None:
        return next(self.blocks, None)

    def jump(self, count: int) -> bool:
        return False

    def close(self) -> None:
        self.file.close()
