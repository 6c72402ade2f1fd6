"""One recording's outputs. They gather on disk, and take their names only once all are whole."""

import contextlib
import re
import tempfile
from pathlib import Path

import kaldiio
import numpy as np
import soundfile
import torch
from torch import Tensor

from torch_robust._utils.files import atomic
from torch_robust.enhancement.planning import Job
from torch_robust.streaming import fade_in

_PEAK = 32767 / 32768
_DEEP = "PCM_24", "PCM_32", "FLOAT", "DOUBLE"
_BLOCK = 1 << 20
_PICTURE_FRAMES = 1500


def endings(features: str | None, plot: bool) -> list[str]:
    return [
        ".wav",
        *([f".mean.{features}", f".variance.{features}"] if features else []),
        *([".png"] if plot else []),
    ]


class Writer:
    """Collects ``(channels, samples)`` blocks and their ``(channels, time, bands)`` features."""

    def __init__(self, job: Job, source: soundfile.SoundFile, features: str | None, plot: bool) -> None:
        self.job, self.features, self.plot = job, features, plot
        self.rate, self.channels = source.samplerate, source.channels
        self.subtype = "PCM_24" if source.subtype in _DEEP else "PCM_16"
        job.stem.parent.mkdir(parents=True, exist_ok=True)
        # The peak is known only at the end, so samples wait in an unnamed file, and so do the features.
        self.samples, self.moments = (tempfile.TemporaryFile(dir=job.stem.parent) for _ in range(2))  # noqa: SIM115
        self.peak, self.frames, self.bands, self.tail = 0.0, 0, 0, torch.zeros(self.channels, 0)
        self.picture: dict[str, Tensor] = {}

    def add(self, block: Tensor, tail: Tensor) -> None:
        block, self.tail = fade_in(block, self.tail), tail
        self.peak = max(self.peak, float(block.abs().max()) if block.numel() else 0.0)
        self.samples.write(block.T.contiguous().numpy().tobytes())

    def add_features(self, noisy: Tensor, mean: Tensor, variance: Tensor) -> None:
        self.frames, self.bands = self.frames + mean.shape[1], mean.shape[2]
        if self.features:
            self.moments.write(torch.stack([mean, variance]).permute(2, 0, 1, 3).contiguous().numpy().tobytes())
        if self.plot and not self.picture:
            shown = {"before": noisy[0, :_PICTURE_FRAMES], "after": mean[0, :_PICTURE_FRAMES]}
            self.picture = {
                name: cells if len(cells) else cells.new_zeros(1, self.bands) for name, cells in shown.items()
            }

    def _write_waveform(self, path: Path) -> None:
        container = "RF64" if self.samples.tell() > 1 << 32 else "WAV"
        self.samples.seek(0)
        with (
            path.open("wb") as stream,
            soundfile.SoundFile(
                stream.fileno(), "w", self.rate, self.channels, self.subtype, format=container, closefd=False
            ) as file,
        ):
            while block := self.samples.read(_BLOCK * self.channels):
                file.write(
                    np.frombuffer(block, np.float32).reshape(-1, self.channels) * (_PEAK / max(self.peak, _PEAK))
                )

    def _write_features(self, path: Path, which: int) -> None:
        self.moments.flush()
        shape = self.frames, 2, self.channels, self.bands
        cells = np.memmap(self.moments, np.float32, "r", shape=shape) if self.frames else np.zeros(shape, np.float32)
        by_channel = cells[:, which].swapaxes(0, 1)
        with path.open("wb") as stream:
            if self.features == "npy":
                np.save(stream, by_channel[0] if self.channels == 1 else by_channel)
                return
            key = re.sub(r"\s", "_", self.job.name)
            for channel, matrix in enumerate(by_channel, 1):
                kaldiio.save_ark(
                    stream, {key if self.channels == 1 else f"{key}-{channel}": np.ascontiguousarray(matrix)}
                )

    def finish(self) -> None:
        with contextlib.closing(self), contextlib.ExitStack() as stack:
            paths = [
                stack.enter_context(atomic(self.job.output(ending))) for ending in endings(self.features, self.plot)
            ]
            self._write_waveform(paths[0])
            for which in range(2 if self.features else 0):
                self._write_features(paths[1 + which], which)
            if self.plot:
                from torch_robust._utils.pictures import draw_spectrograms  # Matplotlib is a slow import.

                draw_spectrograms(self.picture, len(self.picture["after"]) / 100, paths[-1])

    def close(self) -> None:
        for spool in (self.samples, self.moments):
            with contextlib.suppress(OSError):  # A full disk has been reported already.
                spool.close()
