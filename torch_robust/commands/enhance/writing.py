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
from torch_robust.commands.enhance.planning import Job
from torch_robust.data.audio import Recording
from torch_robust.frontends.streaming import fade_in

_PEAK = 32767 / 32768
_BLOCK = 1 << 20
_PICTURE_FRAMES = 1500


def endings(features: str | None, plot: bool) -> list[str]:
    found = [".wav"]
    if features:
        found += [f".mean.{features}", f".variance.{features}"]
    if plot:
        found.append(".png")
    return found


def _kaldi_key(name: str) -> str:
    """Without spaces, and with the bytes of a name that is not UTF-8 written as in %E9."""
    escaped = re.sub("[\udc80-\udcff]", lambda byte: f"%{ord(byte[0]) - 0xDC00:02X}", name)
    return re.sub(r"\s", "_", escaped)


class Writer:
    """Collects ``(channels, samples)`` blocks and their ``(channels, time, bands)`` features."""

    def __init__(self, job: Job, source: Recording, features: str | None, plot: bool) -> None:
        self.job = job
        self.features = features
        self.plot = plot
        self.rate = source.rate
        self.channels = source.channels
        self.subtype = "PCM_24" if source.deep else "PCM_16"
        job.stem.parent.mkdir(parents=True, exist_ok=True)
        # The peak is known only at the end, so samples wait in an unnamed file, and so do the features.
        self.samples = tempfile.TemporaryFile(dir=job.stem.parent)  # noqa: SIM115
        self.moments = tempfile.TemporaryFile(dir=job.stem.parent)  # noqa: SIM115
        self.peak = 0.0
        self.frames = 0
        self.bands = 0
        self.tail = torch.zeros(self.channels, 0)
        self.picture: dict[str, Tensor] = {}

    def add(self, block: Tensor, tail: Tensor) -> None:
        block = fade_in(block, self.tail)
        self.tail = tail
        self.peak = max(self.peak, float(block.abs().max()) if block.numel() else 0.0)
        self.samples.write(block.T.contiguous().numpy().tobytes())

    def add_features(self, noisy: Tensor, mean: Tensor, variance: Tensor) -> None:
        self.frames += mean.shape[1]
        self.bands = mean.shape[2]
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
            key = _kaldi_key(self.job.name)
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
