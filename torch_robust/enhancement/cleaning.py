"""Cleaning files of any length, rate and number of channels, in bounded memory."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_robust._utils.padding import pad, stack_fields
from torch_robust.data.audio import Recording, resample
from torch_robust.enhancement.writing import Writer
from torch_robust.environment.spectral import CONTEXT_SECONDS
from torch_robust.features.resynthesis import apply_gain
from torch_robust.frontend import Cleaned, RobustFrontEnd, SpectralFrontEnd
from torch_robust.streaming import FADE_SECONDS

BATCH_SAMPLES = 1 << 20
_BLOCK_SECONDS = 20  # Whole seconds, as is the context, so that mel frames fall on one grid at every rate.


class Window(NamedTuple):
    """A block of a recording with some context either side."""

    writer: Writer
    samples: Tensor
    """``(channels, samples)``."""
    start: int
    end: int
    last: bool


def windows_of(recording: Recording, writer: Writer, model: RobustFrontEnd) -> Iterator[Window]:
    rate = recording.rate
    block = rate * min(_BLOCK_SECONDS, max(2, 8 * BATCH_SAMPLES // (rate * recording.channels)))
    context = rate * (CONTEXT_SECONDS if isinstance(model, SpectralFrontEnd) else 1)
    start = 0
    held = recording.read(0)
    while True:
        held = np.concatenate([held, recording.read(start + block + context - len(held))])
        last = len(held) < start + block + context
        end = len(held) if last else start + block
        yield Window(writer, torch.from_numpy(held).T, start, end, last)
        if last:
            return
        start = min(context, end)
        held = held[end - start :]


def _clean_rows(
    rows: Sequence[Tensor], rate: int, model: RobustFrontEnd, dry: float, with_features: bool
) -> Iterator[list[Tensor]]:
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
        yield [part.cpu() for part in parts]


def clean(windows: Sequence[Window], model: RobustFrontEnd, dry: float, with_features: bool) -> list[list[Tensor]]:
    """For each window of one rate, what ``_clean_rows`` gives, with the channels as the first axis."""
    rows: list[Tensor] = []
    for window in windows:
        rows += window.samples.unbind()
    longest = max(len(row) for row in rows)
    step = max(1, BATCH_SAMPLES // max(1, longest))
    results: list[list[Tensor]] = []
    for first in range(0, len(rows), step):
        results += _clean_rows(rows[first : first + step], windows[0].writer.rate, model, dry, with_features)
    remaining = iter(results)
    return [stack_fields(list(itertools.islice(remaining, len(window.samples)))) for window in windows]


def deliver(window: Window, result: Sequence[Tensor], model: RobustFrontEnd) -> None:
    """Hand the cleaned block, without its context, to its writer."""
    writer, _, start, end, last = window
    cleaned, *features = result
    writer.add(cleaned[:, start:end], tail=cleaned[:, end : end + round(FADE_SECONDS * writer.rate)])
    if features:
        first, stop = (place * model.sample_rate // (writer.rate * model.front_end.hop) for place in (start, end))
        writer.add_features(*(part[:, first : None if last else stop] for part in features))
