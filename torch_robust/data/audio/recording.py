"""An open audio file, which is read in order from its first sample to its last."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torch_robust._utils import signals
from torch_robust.data.audio.converting import Converter
from torch_robust.data.audio.decoder import Block, DamageError, Decoder, Format, UnknownFormatError
from torch_robust.data.audio.parts import Part, parts_of, whole_of
from torch_robust.data.audio.sndfile import SndfileDecoder

MIN_RATE = 4000
MAX_RATE = 192_000
MAX_CHANNELS = 16
_LOUDEST = 2.0**32  # Float files sometimes hold integer-scaled samples; past this, their power overflows.
_LARGEST_HEADER = 1 << 14


class AudioError(ValueError):
    """A file that cannot be used. The message names it and the cause."""


def _check_limits(path: Path, found: Format) -> None:
    if not MIN_RATE <= found.rate <= MAX_RATE:
        raise AudioError(f"{path}: the sample rate is {found.rate} Hz; resample it to {MIN_RATE} to {MAX_RATE} Hz")
    if len(found.layout) > MAX_CHANNELS:
        raise AudioError(f"{path}: it has {len(found.layout)} channels; split it into files of at most {MAX_CHANNELS}")


@contextlib.contextmanager
def decoding(path: Path, part: Part) -> Iterator[None]:
    """Around every call of a decoder. It reads through callbacks, and takes any exception there for the file's end."""
    try:
        try:
            with signals.deferred():
                yield
        finally:
            if part.failure is not None:  # It is the cause of whatever the decoder made of it.
                raise part.failure from None
    except DamageError as error:
        raise AudioError(f"{path}: {error}") from None
    except OSError as error:
        raise AudioError(f"{path}: {error.strerror or error}") from None


class Recording:
    """Its length is known only once it has been read: ``position`` then holds it."""

    def __init__(self, path: Path, parts: list[Part], track: int | None = None) -> None:
        self.path = path
        self.track = track
        self.position = 0
        self.warnings: list[str] = []
        """Messages about sound that is missing from the samples read so far, or changed."""
        self._part, *self._later_parts = parts
        self._decoder = self._open()
        self.rate, self.layout = self._decoder.format
        self.channels = len(self.layout)
        self.deep = self._decoder.deep
        self.floating = self._decoder.floating
        self._converter = Converter(self._decoder.format)
        self._last_format: Format | None = None
        self._held = np.zeros((0, self.channels), np.float32)
        self._ended = False

    def _warn(self, message: str) -> None:
        if f"{self.path}: {message}" not in self.warnings and len(self.warnings) < 3:
            self.warnings.append(f"{self.path}: {message}")

    def _open_in_libsndfile(self) -> Decoder:
        if self._part.at(0, 4) != b"OggS":
            return SndfileDecoder(self._part, self._warn)
        from torch_robust.data.audio import ffmpeg

        lost_start, has_gaps = ffmpeg.ogg_losses(self._part)
        decoder = SndfileDecoder(self._part, self._warn)
        if not lost_start and not has_gaps:
            return decoder
        decoder.close()  # It cannot tell where they are. Its rate and its order of channels still apply.
        timed = ffmpeg.FfmpegDecoder(self._part, self._warn, lost_start=lost_start)
        timed.promised = decoder.promised
        timed.format = decoder.format
        return timed

    def _open(self) -> Decoder:
        if self._part.container is None and not self.track:
            with contextlib.suppress(UnknownFormatError), decoding(self.path, self._part):
                return self._open_in_libsndfile()
        from torch_robust.data.audio.ffmpeg import FfmpegDecoder  # A slow import.

        try:
            with decoding(self.path, self._part):
                return FfmpegDecoder(self._part, self._warn, self.track)
        except UnknownFormatError as error:
            raise AudioError(f"{self.path}: cannot be read as audio ({error}); convert it to WAV or FLAC") from None

    def _next_part(self) -> None:
        self._decoder.close()
        self._part = self._later_parts.pop(0)
        self._decoder = self._open()

    def _converted(self, block: Block) -> np.ndarray:
        last = self._last_format or block.format
        if (block.format.rate, len(block.format.layout)) != (last.rate, len(last.layout)):
            _check_limits(self.path, block.format)
            self._warn("its sample rate or its channels change on the way, and were converted to those of its start")
        self._last_format = block.format
        return self._converter.convert(block)

    def _fill(self) -> bool:
        """Hold some samples, unless none are left."""
        while not len(self._held) and not self._ended:
            with decoding(self.path, self._part):
                block = self._decoder.next_block()
            if block is not None:
                self._held = self._converted(block)
            elif self._later_parts:
                self._next_part()
            elif self._last_format is None and self._part.size > _LARGEST_HEADER:
                raise AudioError(f"{self.path}: damaged (no samples can be found in its {self._part.size} bytes)")
            else:
                self._held = self._converter.flush()
                self._ended = True
        return len(self._held) > 0

    def _take(self, count: float) -> np.ndarray:
        taken, self._held = np.split(self._held, [int(min(count, len(self._held)))])
        self.position += len(taken)
        return taken

    def read(self, count: float) -> np.ndarray:
        """Up to ``count`` further samples, which may be infinite, as float32 ``(samples, channels)``."""
        end = self.position + count
        blocks = [self._take(0)]
        while self.position < end and self._fill():
            blocks.append(self._take(end - self.position))
        samples = np.concatenate(blocks)
        if not (np.abs(samples) <= _LOUDEST).all():
            raise AudioError(f"{self.path}: it holds NaN, infinite or absurdly large samples")
        return samples

    def skip(self, count: int) -> None:
        """Pass over up to ``count`` samples. Lossy formats are decoded on the way, since their seeking is not exact."""
        end = self.position + count
        self._take(count)
        if self.position < end and self._decoder.format == self._converter.target:
            with decoding(self.path, self._part):
                if self._decoder.jump(end - self.position):
                    self.position = end
        while self.position < end and self._fill():
            self._take(end - self.position)

    def rough_seconds(self) -> float:
        """Its length by the header, which is good enough to sort by. Without one, it is read to the end."""
        if self._decoder.promised > 0 and not self._later_parts:
            return self._decoder.promised / self.rate
        return self.seconds()

    def seconds(self) -> float:
        """Its length, for which it is read to the end."""
        while self._fill():
            self._take(len(self._held))
        return self.position / self.rate

    def close(self) -> None:
        self._decoder.close()


@contextlib.contextmanager
def open_audio(path: Path, track: int | None = None) -> Iterator[Recording]:
    """Open a local file's sound track, counted from 0, after checking its rate and channels against the limits."""
    with contextlib.ExitStack() as stack:
        try:
            if not path.is_file():
                raise AudioError(f"{path}: {'not a regular file' if path.exists() else 'no such file'}")
            if path.stat().st_size == 0:
                raise AudioError(f"{path}: the file is empty")
            parts = parts_of(whole_of(stack.enter_context(path.open("rb"))), path.suffix)
        except OSError as error:
            raise AudioError(f"{path}: {error.strerror}") from None
        recording = stack.enter_context(contextlib.closing(Recording(path, parts, track)))
        _check_limits(path, Format(recording.rate, recording.layout))
        yield recording
