"""One recording's outputs. They gather on disk, and take their names only once all are whole."""

import contextlib
import io
import tempfile
from collections.abc import Iterator
from pathlib import Path

import kaldiio
import numpy as np
import torch
from einops import rearrange
from torch import Tensor

from torch_robust._utils.console import complain
from torch_robust._utils.files import publish, staging
from torch_robust.commands.enhance.levels import Leveller
from torch_robust.commands.enhance.naming import keys_by_channel
from torch_robust.commands.enhance.planning import Job, Options, identity
from torch_robust.commands.enhance.provenance import DIGITS, SOFTWARE_TAG, Provenance, content_of, provenance_of
from torch_robust.data.audio import Recording, wav
from torch_robust.data.audio.metadata import metadata_of
from torch_robust.frontends.streaming import fade_in

_PICTURE_FRAMES = 1500


class Writer:
    """Collects ``(channels, samples)`` blocks and their ``(channels, time, bands)`` features."""

    def __init__(self, job: Job, source: Recording, provenance: Provenance, options: Options) -> None:
        self.job = job
        self.provenance = provenance
        self.options = options
        self.failed = False
        self.rate = source.rate
        self.channels = source.channels
        self.bits = 24 if source.deep else 16
        self.metadata = metadata_of(source)
        if job.keeps_order and self.metadata.order != sorted(self.metadata.order):
            self.metadata = self.metadata._replace(order=sorted(self.metadata.order), mask=0)
        job.stem.parent.mkdir(parents=True, exist_ok=True)
        self.samples = Leveller(tempfile.TemporaryFile(dir=job.stem.parent), self.rate, self.channels)  # noqa: SIM115
        self.moments = tempfile.TemporaryFile(dir=job.stem.parent) if options.features else io.BytesIO()  # noqa: SIM115
        self.frames = 0
        self.bands = 0
        self.tail = torch.zeros(self.channels, 0)
        self.picture: dict[str, Tensor] = {}

    def add(self, block: Tensor, tail: Tensor, noisy: Tensor) -> None:
        self.samples.add(fade_in(block, self.tail).T.numpy(), noisy.T.numpy())
        self.tail = tail

    def add_features(self, noisy: Tensor, mean: Tensor, variance: Tensor) -> None:
        self.frames += mean.shape[1]
        self.bands = mean.shape[2]
        if self.options.features:
            by_time = rearrange([mean, variance], "moment channel time band -> time moment channel band")
            self.moments.write(by_time.numpy().tobytes())
        if self.options.plot and not self.picture:
            shown = {"before": noisy[0, :_PICTURE_FRAMES], "after": mean[0, :_PICTURE_FRAMES]}
            self.picture = {
                name: cells if len(cells) else cells.new_zeros(1, self.bands) for name, cells in shown.items()
            }

    def _write_waveform(self, path: Path, digests: dict[str, str]) -> None:
        def header(samples: str) -> bytes:
            _, mask, tags, chunks = self.metadata
            provenance = self.provenance._replace(outputs=digests | {".wav": samples})
            extra = [*chunks, wav.info_chunk(tags | {SOFTWARE_TAG: provenance.tag()})]
            return wav.header(self.rate, self.channels, self.bits, self.samples.count, mask, extra)

        with path.open("wb") as stream:
            start = stream.write(header("0" * DIGITS))
            for block in self.samples.blocks():
                stream.write(wav.pcm(block, self.bits))
            stream.write(bytes(stream.tell() % 2))
            stream.flush()
            stream.seek(0)
            stream.write(header(str(content_of(path, start))))

    def _write_features(self, path: Path, which: int) -> None:
        self.moments.flush()
        shape = self.frames, 2, self.channels, self.bands
        cells = np.memmap(self.moments, np.float32, "r", shape=shape) if self.frames else np.zeros(shape, np.float32)
        by_channel = cells[:, which].swapaxes(0, 1)
        with path.open("wb") as stream:
            if self.options.features == "ark":
                for key, matrix in zip(keys_by_channel(self.job.key, self.channels), by_channel, strict=True):
                    kaldiio.save_ark(stream, {key: np.ascontiguousarray(matrix)})
                return
            # np.save would report a full disk only as a count of bytes.
            saved = by_channel.shape[1:] if self.channels == 1 else by_channel.shape
            np.lib.format.write_array_header_1_0(stream, {"descr": "<f4", "fortran_order": False, "shape": saved})
            for matrix in by_channel:
                stream.write(matrix.tobytes())

    def finish(self) -> None:
        """The WAV file takes its name first, and holds the others' digests, so a rerun can tell what is missing."""
        with contextlib.closing(self), contextlib.ExitStack() as stack:
            outputs = {ending: self.job.output(ending) for ending in (".wav", *self.options.companions)}
            staged = {ending: stack.enter_context(staging(path)) for ending, path in outputs.items()}
            waveform = staged.pop(".wav")
            for which, path in enumerate(list(staged.values())[: 2 if self.options.features else 0]):
                self._write_features(path, which)
            if self.options.plot:
                from torch_robust._utils.pictures import as_png, spectrograms  # Matplotlib is a slow import.

                staged[".png"].write_bytes(as_png(spectrograms(self.picture, len(self.picture["after"]) / 100)))
            earlier = provenance_of(outputs[".wav"])
            digests = dict.fromkeys(earlier.outputs if earlier else (), "outdated")
            self._write_waveform(waveform, digests | {ending: str(content_of(path)) for ending, path in staged.items()})

            is_as_planned = self.job.replaces is not None and identity(outputs[".wav"]) == self.job.replaces
            publish(waveform, outputs[".wav"], replace=is_as_planned)
            for ending, path in staged.items():
                publish(path, outputs[ending])

    def fail(self, error: Exception) -> None:
        if not self.failed:
            self.failed = True
            complain(self.job.source, error)
            self.close()

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        """An error in the block costs this recording its outputs, and stops no other."""
        try:
            yield
        except Exception as error:
            self.fail(error)

    def close(self) -> None:
        for spool in (self.samples.spool, self.moments):
            with contextlib.suppress(OSError):  # A full disk has been reported already.
                spool.close()
