"""Decoding through PyAV: MP3, M4A, WebM, the sound of videos, and whatever else libsndfile cannot read exactly."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import av
import numpy as np
from av.audio.plane import AudioPlane

from torch_robust.data.audio.clock import with_gaps
from torch_robust.data.audio.decoder import BLOCK_SAMPLES, Block, DamageError, Decoder, Format, UnknownFormatError, Warn
from torch_robust.data.audio.parts import TAGS, Part, lacks_first_ogg_page

# Only formats that hold their own sound. With no protocol allowed, nothing that a file names can be opened.
_CONTAINERS = (
    "aac ac3 aiff amr ape asf au avi caf eac3 flac g722 matroska mov mp3 mpeg mpegts nistsphere ogg shn w64 wav wv"
)
_OPTIONS = {"format_whitelist": ",".join(_CONTAINERS.split()), "protocol_whitelist": "none"}
# Before version 19, which has no such argument, PyAV refuses a file whose tags are not UTF-8.
_ANY_TAGS: dict[str, Any] = {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}
_BARE_STREAMS = "aac", "ac3", "eac3", "mp3"  # Frame follows frame, with no time stamp that could show a loss.
_LEAST_LEAD_SECONDS = 0.025  # A shorter one is an encoder's delay.
_LONGEST_GAP_SECONDS = 3600
_LONGEST_LATE_START_SECONDS = 10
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


def _decoded(packet: Any) -> list[Any] | None:
    """Its frames, or None if it is damaged."""
    try:
        frames = list(packet.decode())
    except av.FFmpegError:
        return [] if bytes(packet).startswith(TAGS) else None
    codec = packet.stream.codec_context
    if codec.name.startswith(("mp2", "mp3")):  # Their first frame after a change still bears the old rate.
        for frame in frames:
            frame.sample_rate = codec.sample_rate
    return frames


def _format(frame: Any) -> Format:
    return Format(frame.sample_rate, tuple(channel.name for channel in frame.layout.channels))


def _silence(seconds: float, like: Format) -> Iterator[Block]:
    if seconds > _LONGEST_GAP_SECONDS:
        raise DamageError(f"damaged (its clock jumps by {seconds:.0f} s)")
    count = round(seconds * like.rate)
    for done in range(0, count, BLOCK_SAMPLES):
        yield Block(np.zeros((min(BLOCK_SAMPLES, count - done), len(like.layout)), np.float32), like)


def _joined(blocks: Iterator[Block]) -> Iterator[Block]:
    """Frames are short, and every block has a fixed cost."""
    for shared, alike in itertools.groupby(blocks, lambda block: block.format):
        held: list[np.ndarray] = []
        count = 0
        for samples, _ in alike:
            if count >= BLOCK_SAMPLES:
                yield Block(np.concatenate(held), shared)
                held = []
                count = 0
            held.append(samples)
            count += len(samples)
        yield Block(np.concatenate(held), shared)


def open_container(part: Part) -> Any:
    part.seek(0)
    try:
        return av.open(part, "r", part.container, container_options=_OPTIONS, **_ANY_TAGS)
    except av.FFmpegError as error:
        raise UnknownFormatError(error.strerror) from None


def chosen_track(file: Any, track: int | None) -> Any:
    """That number among the sound tracks, or else the first that is marked as the default, or else the first."""
    tracks = file.streams.audio
    if not tracks:
        raise DamageError("it has no sound track")
    if track is None:
        return next((each for each in tracks if each.disposition & av.stream.Disposition.default), tracks[0])
    if track >= len(tracks):
        raise DamageError(f"it has no sound track {track}; choose from 0 to {len(tracks) - 1}")
    return tracks[track]


def ogg_losses(part: Part) -> tuple[float, bool]:
    """The seconds that its damaged first pages held, and whether later time stamps skip. Nothing is decoded."""
    with contextlib.suppress(av.FFmpegError, UnknownFormatError, StopIteration), open_container(part) as file:
        packets = (packet for packet in file.demux(audio=0) if packet.pts is not None and packet.duration)
        first = next(packets)
        start = float(first.pts * first.time_base)
        # The capture of a broadcast also starts late, but by much more.
        is_lost = (
            lacks_first_ogg_page(part, first.pos or 0) and _LEAST_LEAD_SECONDS < start < _LONGEST_LATE_START_SECONDS
        )
        every = itertools.chain([first], packets)
        spans = ((None, float(each.pts * each.time_base), float(each.duration * each.time_base)) for each in every)
        return start if is_lost else 0.0, any(gap for _, gap in with_gaps(spans))
    return 0.0, False


class FfmpegDecoder(Decoder):
    def __init__(
        self, part: Part, files: contextlib.ExitStack, warn: Warn, track: int | None = None, lost_start: float = 0.0
    ) -> None:
        self.warn = warn
        self.file = files.enter_context(open_container(part))
        self.track = chosen_track(self.file, track)
        tracks = self.file.streams.audio
        if len(tracks) > 1 and track is None:
            self.warn(f"of its sound tracks 0 to {len(tracks) - 1}, only {tracks.index(self.track)} was read")
        codec = self.track.codec_context
        if codec is None:
            raise UnknownFormatError("there is no decoder for its sound")
        codec.thread_count = 1  # Threads would hang a forked worker; see `_samples`.
        if codec.name in ("ac3", "eac3"):
            codec.options = {"err_detect": "crccheck+explode"}  # Otherwise damage is concealed without a word.
        frames = self._frames()
        if (head := next(frames, None)) is None:
            raise UnknownFormatError("none of its sound can be decoded")
        first, _, _ = head
        self.format = _format(first)  # That of AAC, for one, can differ from its header's.
        self.promised = (self.file.duration or 0) * self.format.rate // av.time_base
        self.deep = codec.codec.lossless and first.format.bits > 16
        self.floating = self.deep and first.format.name.startswith(("flt", "dbl"))
        if lost_start:
            self.warn("its start is damaged, and was filled with silence")
        lead = lost_start or self._lead(first)
        sound = self._trimmed(self._blocks(itertools.chain([head], frames)), lead)
        self.blocks = _joined(itertools.chain(_silence(lead, self.format), sound))

    def _lead(self, first: Any) -> float:
        """The seconds by which the picture, or another sound track, starts earlier."""
        if first.time is None:
            return 0.0
        is_broadcast = self.file.format.name == "mpegts"
        others = [*self.file.streams.video, *([] if is_broadcast else self.file.streams.audio)]
        timed = [each for each in others if each is not self.track and each.start_time is not None]
        moving = [each for each in timed if not each.disposition & av.stream.Disposition.attached_pic]
        leads = [first.time - float(each.start_time * each.time_base) for each in moving]
        if is_broadcast:  # Each of its programmes has a clock of its own, so only a near picture is this sound's.
            leads = sorted((lead for lead in leads if lead < _LONGEST_LATE_START_SECONDS), key=abs)[:1]
        return max((lead for lead in leads if lead > _LEAST_LEAD_SECONDS), default=0.0)

    def _frames(self) -> Iterator[tuple[Any, float | None, float]]:
        """Each with its time and its duration. A bare stream's times are counted, with a frame for each bad packet."""
        is_bare = self.file.format.name in _BARE_STREAMS
        counted = seconds = 0.0
        failed = None
        next_byte = None
        try:
            for packet in self.file.demux(self.track):
                skipped_bytes = is_bare and None not in (next_byte, packet.pos) and packet.pos > next_byte
                next_byte = None if packet.pos is None else packet.pos + packet.size
                frames = _decoded(packet)
                if failed is None and (skipped_bytes or frames is None):
                    failed = float((packet.pts or 0) * self.track.time_base)
                if frames is None:
                    counted += seconds
                elif frames and failed is not None:  # A bad packet at the very end is only a file cut short.
                    self.warn(f"it is damaged at about {failed:.1f} s, where some sound is missing")
                    failed = None
                for frame in frames or ():
                    seconds = frame.samples / frame.sample_rate
                    yield frame, counted if is_bare else frame.time, seconds
                    counted += seconds
        except av.FFmpegError as error:
            raise DamageError(f"damaged or cut short ({error.strerror})") from None

    def _blocks(self, frames: Iterator[tuple[Any, float | None, float]]) -> Iterator[Block]:
        """Gaps in the time stamps become silence, so that later words keep their times."""
        for frame, gap in with_gaps(frames):
            if gap:
                self.warn("it has gaps, which were filled with silence")
                yield from _silence(gap, _format(frame))
            yield Block(_samples(frame), _format(frame))

    def _declared_seconds(self) -> float:
        """The length that MP4 or Matroska declares, or zero. Those of other formats are guesses."""
        if not self.file.format.name.startswith(("mov", "matroska")):
            return 0.0
        if self.track.duration is not None:
            return float(self.track.duration * self.track.time_base)
        if len(self.file.streams) == 1 and self.file.duration is not None:
            return (self.file.duration - (self.file.start_time or 0)) / av.time_base
        return 0.0

    def _trimmed(self, blocks: Iterator[Block], lead: float) -> Iterator[Block]:
        """An encoder pads its last frame, and only an MP4's declared length says by how much."""
        last = next(blocks)
        before = 0.0
        for block in blocks:
            yield last
            before += len(last.samples) / last.format.rate
            last = block
        samples, (rate, _) = last
        left = self._declared_seconds() - before
        kept = round(left * rate)
        padded = self.file.format.name.startswith("mov") and before and 0 < kept < len(samples)
        yield last._replace(samples=samples[:kept]) if padded else last
        missing = left - len(samples) / rate - lead  # Some containers count the lead in the track's length.
        if missing > 0.5:
            self.warn(f"{missing:.2f} s of it are damaged or cut off, and were left out")
