"""Cleaning files of any length, rate and number of channels, in bounded memory."""

import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.console import progress, say
from torch_robust._utils.devices import choose_device
from torch_robust._utils.padding import pad
from torch_robust.data.audio import AudioError, open_audio, read_block, resample
from torch_robust.enhancement.planning import plan
from torch_robust.enhancement.writing import Writer, endings
from torch_robust.environment.spectral import CONTEXT_SECONDS
from torch_robust.features.resynthesis import apply_gain
from torch_robust.frontend import (
    Cleaned,
    RobustFrontEnd,
    SpectralFrontEnd,
    dry_share,
    load_front_end,
    named_folder,
    packaged_folder,
)
from torch_robust.streaming import FADE_SECONDS

DEFAULT_MODEL = "general"
_BLOCK_SECONDS = 20  # Whole seconds, as is the context, so that mel frames fall on one grid at every rate.
_BATCH_SAMPLES, _BATCH_WINDOWS = 1 << 20, 32


class Window(NamedTuple):
    """A block of a recording with some context either side."""

    writer: Writer
    samples: Tensor
    """``(channels, samples)``."""
    start: int
    end: int
    last: bool


def _windows(file: soundfile.SoundFile, writer: Writer, model: RobustFrontEnd) -> Iterator[Window]:
    rate, path = file.samplerate, writer.job.source
    block = rate * min(_BLOCK_SECONDS, max(2, 8 * _BATCH_SAMPLES // (rate * file.channels)))
    context = rate * (CONTEXT_SECONDS if isinstance(model, SpectralFrontEnd) else 1)
    start = 0
    held = np.zeros((0, file.channels), np.float32)
    while True:
        held = np.concatenate([held, read_block(file, path, start + block + context - len(held))])
        last = len(held) < start + block + context
        yield Window(writer, torch.from_numpy(held).T, start, len(held) if last else start + block, last)
        if last:
            return
        end = start + block
        start = min(context, end)
        held = held[end - start :]


def _clean_batch(
    rows: Sequence[Tensor], rate: int, model: RobustFrontEnd, dry: float, with_features: bool
) -> Iterator[tuple[Tensor, ...]]:
    """Each row's cleaned samples at its own rate, then, if wanted, its noisy, clean and variance features."""

    def batched(rows: Sequence[Tensor]) -> list[Tensor]:
        return [part.to(model.front_end.window.device) for part in pad(rows)]

    @functools.cache
    def estimate() -> Cleaned:
        return model.estimate(*batched([resample(row.contiguous(), rate, model.sample_rate) for row in rows]))

    waveform, lengths = batched(rows)
    if isinstance(model, SpectralFrontEnd):
        waveform = model.spectral.enhance(waveform, lengths, rate, dry)
    else:
        gain = estimate().gain(dry)
        waveform = apply_gain(
            waveform, gain, estimate().frame_lengths, model.front_end, lengths=lengths, sample_rate=rate
        )
    for item, row in enumerate(rows):
        parts = [waveform[item, : len(row)]]
        if with_features:
            mean, variance, noisy, frame_lengths = estimate()
            parts += [part[item, : frame_lengths[item]] for part in (noisy, mean, variance)]
        yield tuple(part.cpu() for part in parts)


def _clean_rows(
    rows: Sequence[Tensor], rate: int, model: RobustFrontEnd, dry: float, with_features: bool
) -> Iterator[tuple[Tensor, ...]]:
    step = max(1, _BATCH_SAMPLES // max(1, *map(len, rows)))
    for first in range(0, len(rows), step):
        yield from _clean_batch(rows[first : first + step], rate, model, dry, with_features)


class _Batcher:
    """Cleans windows of one rate together, and hands the results to their writers in order."""

    def __init__(self, model_for: Callable[[int], RobustFrontEnd], dry: float | None, with_features: bool) -> None:
        self.model_for = model_for
        self.dry = dry
        self.with_features = with_features
        self.written = 0
        self.waiting: list[Window] = []
        self.failed: set[Writer] = set()

    def add(self, window: Window) -> None:
        sizes = [other.samples.numel() for other in (*self.waiting, window)]
        full = len(sizes) > _BATCH_WINDOWS or len(sizes) * max(sizes) > _BATCH_SAMPLES
        if self.waiting and (full or self.waiting[0].writer.rate != window.writer.rate):
            self.flush()
        self.waiting.append(window)

    def flush(self) -> None:
        windows, self.waiting = self.waiting, []
        if not windows:
            return
        rate = windows[0].writer.rate
        model = self.model_for(rate)
        rows = [row for window in windows for row in window.samples]
        results = _clean_rows(rows, rate, model, dry_share(model, self.dry), self.with_features)
        for writer, samples, start, end, last in windows:
            cleaned, *features = (torch.stack(parts) for parts in zip(*(next(results) for _ in samples), strict=True))
            first, stop = (place * model.sample_rate // (rate * model.front_end.hop) for place in (start, end))
            if writer in self.failed:
                continue
            try:
                tail = cleaned[:, end : end + round(FADE_SECONDS * rate)]
                writer.add(cleaned[:, start:end], tail)
                if features:
                    writer.add_features(*(part[:, first : None if last else stop] for part in features))
                if last:
                    writer.finish()
                    self.written += 1
            except (OSError, soundfile.LibsndfileError) as error:
                self.fail(writer, f"{writer.job.source}: cannot write its output ({error})")

    def fail(self, writer: Writer | None, message: str) -> None:
        print(f"error: {message}", file=sys.stderr)
        if writer is not None:
            self.failed.add(writer)
            writer.close()


@torch.no_grad()
def enhance_files(
    inputs: Sequence[Path],
    output: Path,
    model: str | Path | None,
    dry: float | None,
    features: str | None,
    plot: bool,
    overwrite: bool,
    device: str,
) -> int:
    """Clean every readable input, name the others on standard error, and return the exit status."""
    if dry is not None:
        checks.number("--dry", dry, minimum=0, maximum=1)
    device = choose_device(device)

    @functools.cache
    def model_at(rate: int) -> RobustFrontEnd:
        folder = packaged_folder(DEFAULT_MODEL, rate) if model is None else named_folder(model, rate)
        return load_front_end(folder, rate).to(device)

    def model_for(rate: int) -> RobustFrontEnd:
        return model_at(16000 if rate >= 16000 else 8000)

    model_for(16000)  # A bad model stops the command before it reads a file.
    batcher = _Batcher(model_for, dry, with_features=bool(features or plot))
    jobs, problems = plan(inputs, output, endings(features, plot), overwrite)
    for problem in problems:
        batcher.fail(None, problem)
    for job in progress(jobs, "Enhancing"):
        writer = None
        try:
            with open_audio(job.source) as file:
                writer = Writer(job, file, features, plot)
                for window in _windows(file, writer, model_for(file.samplerate)):
                    batcher.add(window)
        except AudioError as error:
            batcher.fail(writer, str(error))
        except OSError as error:
            batcher.fail(writer, f"{job.source}: {error}")
    batcher.flush()
    say(f"Cleaned {batcher.written} of {len(jobs) + len(problems)} into {output}")
    return int(batcher.written < len(jobs) + len(problems))
