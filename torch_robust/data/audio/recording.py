"""An open audio file, which is read in order from its first sample to its last."""

import contextlib
import math
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torch_robust._utils import signals
from torch_robust.data.audio.converting import converted
from torch_robust.data.audio.decoder import Block, DamageError, Decoder, Format, UnknownFormatError
from torch_robust.data.audio.parts import Part, parts_of, whole_of
from torch_robust.data.audio.sndfile import SndfileDecoder

MIN_RATE = 4000
MAX_RATE = 192_000
MAX_CHANNELS = 16
_LOUDEST = 2.0**32  # Float files sometimes hold integer-scaled samples; past this, their power overflows.
_LARGEST_HEADER = 1 << 14
_CHANGED = "its sample rate or its channels change on the way, and were converted to those of its start"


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

    def __init__(self, path: Path, parts: list[Part], track: int | None, files: contextlib.ExitStack) -> None:
        self.path = path
        self.track = track
        self.position = 0
        """Up to which the samples have been decoded or passed over."""
        self.warnings: list[str] = []
        """Messages about sound that is missing from the samples read so far, or changed."""
        self._parts = parts
        self._files = files
        self._first = self._open(parts[0])
        _check_limits(path, self._first.format)
        self.rate, self.layout = self._first.format
        self.channels = len(self.layout)
        self.deep = self._first.deep
        self.floating = self._first.floating
        self._blocks = converted(self._decoded(), self._first.format)
        self._held = np.zeros((0, self.channels), np.float32)  # Those just before the position: spans may overlap.

    def _warn(self, message: str) -> None:
        if f"{self.path}: {message}" not in self.warnings and len(self.warnings) < 3:
            self.warnings.append(f"{self.path}: {message}")

    def _open_in_libsndfile(self, part: Part) -> Decoder:
        if part.at(0, 4) != b"OggS":
            return SndfileDecoder(part, self._files, self._warn)
        from torch_robust.data.audio import ffmpeg

        lost_start, has_gaps = ffmpeg.ogg_losses(part)
        decoder = SndfileDecoder(part, self._files, self._warn)
        if not lost_start and not has_gaps:
            return decoder
        # libsndfile cannot tell where they are. Its rate and its order of channels still apply.
        timed = ffmpeg.FfmpegDecoder(part, self._files, self._warn, lost_start=lost_start)
        timed.promised = decoder.promised
        timed.format = decoder.format
        return timed

    def _open(self, part: Part) -> Decoder:
        if part.container is None and not self.track:
            with contextlib.suppress(UnknownFormatError), decoding(self.path, part):
                return self._open_in_libsndfile(part)
        from torch_robust.data.audio.ffmpeg import FfmpegDecoder  # A slow import.

        try:
            with decoding(self.path, part):
                return FfmpegDecoder(part, self._files, self._warn, self.track)
        except UnknownFormatError as error:
            raise AudioError(f"{self.path}: cannot be read as audio ({error}); convert it to WAV or FLAC") from None

    def _next_block(self, decoder: Decoder, part: Part) -> Block | None:
        with decoding(self.path, part):
            return next(decoder.blocks, None)

    def _decoded(self) -> Iterator[Block]:
        last = None
        for index, part in enumerate(self._parts):
            decoder = self._open(part) if index else self._first
            while block := self._next_block(decoder, part):
                if last and (block.format.rate, len(block.format.layout)) != (last.rate, len(last.layout)):
                    _check_limits(self.path, block.format)
                    self._warn(_CHANGED)
                last = block.format
                yield block
            self._files.close()
        if last is None and part.size > _LARGEST_HEADER:
            raise AudioError(f"{self.path}: damaged (no samples can be found in its {part.size} bytes)")

    @property
    def earliest(self) -> int:
        """The first sample that can still be read."""
        return self.position - len(self._held)

    def read(self, first: int = 0, last: float = math.inf) -> np.ndarray:
        """Float32 ``(samples, channels)``. Lossy formats are decoded up to ``first``, since they seek inexactly."""
        pieces = [self._held[first - self.earliest :]]
        if first > self.position:
            with decoding(self.path, self._parts[0]):
                if self._first.jump(first - self.position):
                    self.position = first
        while self.position < last and (block := next(self._blocks, None)) is not None:
            if len(wanted := block[max(0, first - self.position) :]):
                pieces.append(wanted)
            self.position += len(block)
        self._held = np.concatenate(pieces) if len(pieces) > 1 else pieces[0]
        samples = self._held[: int(min(last - first, len(self._held)))]
        if not (np.abs(samples) <= _LOUDEST).all():
            raise AudioError(f"{self.path}: it holds NaN, infinite or absurdly large samples")
        return samples

    def blocks(self, seconds: float, first: int = 0, last: float = math.inf) -> Iterator[np.ndarray]:
        """What ``read`` gives, so many seconds at a time."""
        while True:
            stop = min(last, first + seconds * self.rate)
            yield self.read(first, stop)
            if stop == last or self.position < stop:
                return
            first = int(stop)

    def rough_seconds(self) -> float:
        """Its length by the header, which is good enough to sort by. Without one, it is decoded."""
        if self._first.promised > 0 and len(self._parts) == 1:
            return self._first.promised / self.rate
        return decoded_seconds(self.path, self.track)

    def close(self) -> None:
        """Its decoders refer to it, so its samples would otherwise wait for a garbage collection."""
        del self._held, self._blocks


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
        decoders = stack.enter_context(contextlib.ExitStack())
        yield stack.enter_context(contextlib.closing(Recording(path, parts, track, decoders)))


def decoded_seconds(path: Path, track: int | None = None) -> float:
    with open_audio(path, track) as recording:
        recording.read(sys.maxsize, sys.maxsize)  # On its way there it keeps no sample.
        return recording.position / recording.rate
