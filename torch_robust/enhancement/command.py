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

from torch_robust import _checks
from torch_robust._console import progress, say
from torch_robust._devices import choose_device
from torch_robust._tensors import pad
from torch_robust.data.audio import AudioError, open_audio, read_block, resample
from torch_robust.enhancement.planning import plan
from torch_robust.enhancement.writing import Writer, endings
from torch_robust.features.resynthesis import apply_gain
from torch_robust.frontend import DRY, RobustFrontEnd, load_front_end
from torch_robust.streaming import FADE_SECONDS

_BLOCK_SECONDS, _CONTEXT_SECONDS = 20, 1  # Whole seconds, so that frames fall on one grid at every rate.
_BATCH_SAMPLES, _BATCH_WINDOWS = 1 << 20, 32


class Window(NamedTuple):
    """A block of a recording with some context either side."""

    writer: Writer
    samples: Tensor
    """``(channels, samples)``."""
    start: int
    end: int
    last: bool


def _windows(file: soundfile.SoundFile, writer: Writer) -> Iterator[Window]:
    rate, path = file.samplerate, writer.job.source
    block = rate * min(_BLOCK_SECONDS, max(2, 8 * _BATCH_SAMPLES // (rate * file.channels)))
    context, start = rate * _CONTEXT_SECONDS, 0
    held = np.zeros((0, file.channels), np.float32)
    while True:
        held = np.concatenate([held, read_block(file, path, start + block + context - len(held))])
        last = len(held) < start + block + context
        yield Window(writer, torch.from_numpy(held).T, start, len(held) if last else start + block, last)
        if last:
            return
        held, start = held[start + block - context :], context


def _clean_rows(rows: Sequence[Tensor], rate: int, model: RobustFrontEnd, dry: float) -> Iterator[tuple[Tensor, ...]]:
    """Each row's cleaned samples and its noisy, clean and variance features. Gains apply at the row's own rate."""
    device, step = model.front_end.window.device, max(1, _BATCH_SAMPLES // max(1, *map(len, rows)))
    for first in range(0, len(rows), step):
        native = rows[first : first + step]
        cleaned = model.estimate(
            *(part.to(device) for part in pad([resample(row.contiguous(), rate, model.sample_rate) for row in native]))
        )
        waveform, lengths = (part.to(device) for part in pad(native))
        waveform = apply_gain(
            waveform,
            cleaned.gain(dry),
            cleaned.frame_lengths,
            model.front_end,
            lengths=lengths,
            sample_rate=rate,
        )
        for item, (length, frames) in enumerate(zip(lengths.tolist(), cleaned.frame_lengths.tolist(), strict=True)):
            yield (
                waveform[item, :length].cpu(),
                *(part[item, :frames].cpu() for part in (cleaned.noisy, cleaned.mean, cleaned.variance)),
            )


class _Batcher:
    """Cleans windows of one rate together, and hands the results to their writers in order."""

    def __init__(self, model_for: Callable[[int], RobustFrontEnd], dry: float) -> None:
        self.model_for, self.dry, self.written = model_for, dry, 0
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
        results = _clean_rows([row for window in windows for row in window.samples], rate, model, self.dry)
        for writer, samples, start, end, last in windows:
            cleaned, *features = (torch.stack(parts) for parts in zip(*(next(results) for _ in samples), strict=True))
            first, stop = (place * model.sample_rate // (rate * model.front_end.hop) for place in (start, end))
            if writer in self.failed:
                continue
            try:
                tail = cleaned[:, end : end + round(FADE_SECONDS * rate)]
                writer.add(
                    cleaned[:, start:end],
                    tail,
                    *(part[:, first : None if last else stop] for part in features),
                )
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
    model: Path | None,
    dry: float | None,
    features: str | None,
    plot: bool,
    overwrite: bool,
    device: str,
) -> int:
    """Clean every readable input, name the others on standard error, and return the exit status."""
    dry, device = (
        _checks.number("--dry", DRY if dry is None else dry, minimum=0, maximum=1),
        choose_device(device),
    )
    own = None if model is None else load_front_end(model).to(device)
    packaged = functools.cache(lambda rate: RobustFrontEnd.pretrained(rate).to(device))
    batcher = _Batcher(lambda rate: packaged(16000 if rate >= 16000 else 8000) if own is None else own, dry)
    jobs, problems = plan(inputs, output, endings(features, plot), overwrite)
    for problem in problems:
        batcher.fail(None, problem)
    for job in progress(jobs, "Enhancing"):
        writer = None
        try:
            with open_audio(job.source) as file:
                writer = Writer(job, file, features, plot)
                for window in _windows(file, writer):
                    batcher.add(window)
        except AudioError as error:
            batcher.fail(writer, str(error))
        except OSError as error:
            batcher.fail(writer, f"{job.source}: {error}")
    batcher.flush()
    say(f"Cleaned {batcher.written} of {len(jobs) + len(problems)} into {output}")
    return int(batcher.written < len(jobs) + len(problems))
