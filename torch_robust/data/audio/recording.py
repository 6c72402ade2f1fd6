"""An open audio file, which is read in order from its first sample to its last."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torch_robust.data.audio.decoder import DamageError, Decoder, UnknownFormatError
from torch_robust.data.audio.parts import Part, parts_of
from torch_robust.data.audio.sndfile import SndfileDecoder

MIN_RATE = 4000
MAX_RATE = 192_000
MAX_CHANNELS = 16
_LOUDEST = 2.0**32  # Float files sometimes hold integer-scaled samples; past this, their power overflows.
_LARGEST_HEADER = 1 << 14


class AudioError(ValueError):
    """A file that cannot be used. The message names it and the cause."""


class Recording:
    """Its length is known only once it has been read: ``position`` then holds it."""

    def __init__(self, path: Path, parts: list[Part]) -> None:
        self.path = path
        self.position = 0
        self.warnings: list[str] = []
        """Messages about sound that is missing from the samples read so far."""
        self._part, *self._later_parts = parts
        self._decoder = self._open()
        self.rate = self._decoder.rate
        self.channels = self._decoder.channels
        self.deep = self._decoder.deep
        self._held = np.zeros((0, self.channels), np.float32)
        self._ended = False

    def _warn(self, message: str) -> None:
        if f"{self.path}: {message}" not in self.warnings and len(self.warnings) < 3:
            self.warnings.append(f"{self.path}: {message}")

    @contextlib.contextmanager
    def _naming_damage(self) -> Iterator[None]:
        try:
            yield
        except DamageError as error:
            raise AudioError(f"{self.path}: {error}") from None
        if self._part.failure is not None:
            raise AudioError(f"{self.path}: {self._part.failure.strerror}")

    def _open(self) -> Decoder:
        if self._part.container is None:
            with contextlib.suppress(UnknownFormatError):
                return SndfileDecoder(self._part, self._warn)
        from torch_robust.data.audio.ffmpeg import FfmpegDecoder  # A slow import.

        try:
            with self._naming_damage():
                return FfmpegDecoder(self._part, self._warn)
        except UnknownFormatError as error:
            raise AudioError(f"{self.path}: cannot be read as audio ({error}); convert it to WAV or FLAC") from None

    def _next_part(self) -> None:
        self._decoder.close()
        self._part = self._later_parts.pop(0)
        self._decoder = self._open()
        if (self._decoder.rate, self._decoder.channels) != (self.rate, self.channels):
            raise AudioError(f"{self.path}: it joins files that differ in sample rate or channels; give them apart")

    def _fill(self) -> bool:
        """Hold some samples, unless none are left."""
        while not len(self._held) and not self._ended:
            with self._naming_damage():
                block = self._decoder.next_block()
            if block is not None:
                self._held = block
            elif self._later_parts:
                self._next_part()
            elif self.position == 0 and self._part.size > _LARGEST_HEADER:
                raise AudioError(f"{self.path}: damaged (no samples can be found in its {self._part.size} bytes)")
            else:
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
        with self._naming_damage():
            if self.position < end and self._decoder.jump(end - self.position):
                self.position = end
        while self.position < end and self._fill():
            self._take(end - self.position)

    def rough_seconds(self) -> float:
        """Its length by the header, which is good enough to sort by. Without one, it is read to the end."""
        if self._decoder.promised > 0 and not self._later_parts:
            return self._decoder.promised / self.rate
        while self._fill():
            self._take(len(self._held))
        return self.position / self.rate

    def close(self) -> None:
        self._decoder.close()


def _check_limits(recording: Recording) -> None:
    if not MIN_RATE <= recording.rate <= MAX_RATE:
        raise AudioError(
            f"{recording.path}: the sample rate is {recording.rate} Hz; resample it to {MIN_RATE} to {MAX_RATE} Hz"
        )
    if recording.channels > MAX_CHANNELS:
        raise AudioError(
            f"{recording.path}: it has {recording.channels} channels; split it into files of at most {MAX_CHANNELS}"
        )


@contextlib.contextmanager
def open_audio(path: Path) -> Iterator[Recording]:
    """Open a local file for reading, after checking its rate and channels against the limits."""
    with contextlib.ExitStack() as stack:
        try:
            if not path.is_file():
                raise AudioError(f"{path}: {'not a regular file' if path.exists() else 'no such file'}")
            if path.stat().st_size == 0:
                raise AudioError(f"{path}: the file is empty")
            parts = parts_of(stack.enter_context(path.open("rb")), path.suffix)
        except OSError as error:
            raise AudioError(f"{path}: {error.strerror}") from None
        recording = stack.enter_context(contextlib.closing(Recording(path, parts)))
        _check_limits(recording)
        yield recording
