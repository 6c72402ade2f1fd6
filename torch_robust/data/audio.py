"""Audio files, through soundfile."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
import soxr
import torch
from torch import Tensor

MIN_RATE, MAX_RATE, MAX_CHANNELS = 4000, 192_000, 16
EXTENSIONS = frozenset(
    [
        ".aif",
        ".aifc",
        ".aiff",
        ".au",
        ".caf",
        ".flac",
        ".mp3",
        ".nist",
        ".oga",
        ".ogg",
        ".opus",
        ".rf64",
        ".sph",
        ".w64",
        ".wav",
        ".wave",
    ]
)
_LOUDEST = 2.0**32  # Float files sometimes hold integer-scaled samples; past this, their power overflows.


class AudioError(ValueError):
    """A file that cannot be used. The message names it and the cause."""


@contextlib.contextmanager
def open_audio(path: Path) -> Iterator[soundfile.SoundFile]:
    """Open a file for reading, after checking its header against the limits."""
    if not path.is_file():
        raise AudioError(f"{path}: {'not a regular file' if path.exists() else 'no such file'}")
    try:
        # By descriptor, the format is told from the content alone, and any name works.
        with path.open("rb") as stream, _open(path, stream.fileno()) as file:
            if not MIN_RATE <= file.samplerate <= MAX_RATE:
                raise AudioError(
                    f"{path}: the sample rate is {file.samplerate} Hz; resample it to {MIN_RATE} to {MAX_RATE} Hz"
                )
            if file.channels > MAX_CHANNELS:
                raise AudioError(
                    f"{path}: it has {file.channels} channels; split it into files of at most {MAX_CHANNELS}"
                )
            yield file
    except PermissionError as error:
        if error.filename != str(path):
            raise
        raise AudioError(f"{path}: {error.strerror}") from None


def _open(path: Path, descriptor: int) -> soundfile.SoundFile:
    if path.stat().st_size == 0:
        raise AudioError(f"{path}: the file is empty")
    try:
        return soundfile.SoundFile(os.dup(descriptor))
    except soundfile.LibsndfileError as error:
        raise AudioError(
            f"{path}: cannot be read as audio ({error.error_string.rstrip('.')}); convert it to WAV or FLAC"
        ) from None


def read_block(file: soundfile.SoundFile, path: Path, count: int) -> np.ndarray:
    """Up to ``count`` further samples as float32 ``(samples, channels)``."""
    try:
        block = file.read(count, dtype="float32", always_2d=True)
    except soundfile.LibsndfileError as error:
        cause = error.error_string.removeprefix("Error : ").rstrip(".")
        raise AudioError(f"{path}: damaged or cut short ({cause})") from None
    if not (np.abs(block) <= _LOUDEST).all():
        raise AudioError(f"{path}: it holds NaN, infinite or absurdly large samples")
    return block


def resample(waveform: Tensor, rate: int, new_rate: int) -> Tensor:
    """Resample ``(samples,)``. Unlike a polyphase table, soxr's cost does not explode at odd ratios."""
    return waveform if rate == new_rate else torch.from_numpy(soxr.resample(waveform.numpy(), rate, new_rate))


def read_audio(path: str | Path, sample_rate: int, *, start: float = 0.0, end: float | None = None) -> Tensor:
    """A file, or the seconds from ``start`` to ``end``, as ``(samples,)`` at ``sample_rate``. Channels are averaged."""
    path = Path(path)
    with open_audio(path) as file:
        rate, first = file.samplerate, round(start * file.samplerate)
        last = file.frames if end is None else round(end * rate)
        if first > file.frames or last > file.frames + rate // 10:
            raise AudioError(
                f"{path}: it lasts {file.frames / rate:.2f} s, but {max(first, last) / rate:.2f} s were asked for"
            )
        if first:
            file.seek(first)
        # In blocks, because a damaged header may claim any length.
        blocks, remaining = [np.zeros(0, np.float32)], last - first
        while remaining > 0 and len(block := read_block(file, path, min(remaining, 1 << 20))):
            blocks.append(block.mean(1))
            remaining -= len(block)
    return resample(torch.from_numpy(np.concatenate(blocks)), rate, sample_rate)


def visible_files(folder: Path) -> list[Path]:
    """Files at any depth. Hidden files and folders are left out."""
    found = (path for path in folder.rglob("*") if not path.is_dir())
    return sorted(path for path in found if not any(part.startswith(".") for part in path.relative_to(folder).parts))


def audio_files(folder: Path) -> list[Path]:
    """The visible files with an audio extension, in any case."""
    return [path for path in visible_files(folder) if path.suffix.lower() in EXTENSIONS]
