"""Cleaning files of any length, rate and number of channels, in bounded memory."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._utils.padding import packed, pad, stack_fields
from torch_robust.commands.enhance.planning import Options
from torch_robust.commands.enhance.writing import Writer
from torch_robust.data.audio import Recording, resample
from torch_robust.frontends.base import FrontEnd, dry_share
from torch_robust.frontends.streaming import FADE_SECONDS

_BATCH_SAMPLES = 1 << 20
_BLOCK_SECONDS = 20  # Whole seconds, as is the context, so that mel frames fall on one grid at every rate.

Channels = list[list[Tensor]]
"""What ``_clean_rows`` gives for each channel of a window."""


class Window(NamedTuple):
    """A block of a recording with some context either side."""

    writer: Writer
    model: FrontEnd
    samples: Tensor
    """``(channels, samples)``."""
    start: int
    end: int
    last: bool


def windows_of(recording: Recording, writer: Writer, model: FrontEnd) -> Iterator[Window]:
    rate = recording.rate
    block = rate * min(_BLOCK_SECONDS, max(2, 8 * _BATCH_SAMPLES // (rate * recording.channels)))
    context = rate * model.context_seconds
    for position in itertools.count(0, block):
        start = min(context, position)
        samples = recording.read(position - start, position + block + context)
        last = len(samples) < start + block + context
        end = len(samples) if last else start + block
        yield Window(writer, model, torch.from_numpy(samples).T[writer.metadata.order], start, end, last)
        if last:
            return


def batch_samples(model: FrontEnd) -> int:
    return _BATCH_SAMPLES * (1 if model.front_end.window.is_cpu else 4)


def _clean_rows(rows: Sequence[Tensor], rate: int, model: FrontEnd, options: Options) -> Iterator[list[Tensor]]:
    """Each row's cleaned samples at its own rate, then, if wanted, its noisy, clean and variance features."""
    device = model.front_end.window.device
    dry = dry_share(model, options.dry)
    with_features = options.features or options.plot
    waveform, lengths = pad(rows, device)
    waveform = model.enhance(waveform, lengths, dry=dry, sample_rate=rate).to("cpu", non_blocking=waveform.is_cuda)
    if with_features:
        converted = [resample(row.contiguous(), rate, model.sample_rate) for row in rows]
        mean, variance, noisy, frame_lengths = (part.cpu() for part in model.estimate(*pad(converted, device)))
    for item, row in enumerate(rows):
        parts = [waveform[item, : len(row)]]
        if with_features:
            parts += [part[item, : frame_lengths[item]] for part in (noisy, mean, variance)]
        yield parts


def start(windows: Sequence[Window], options: Options) -> list[Channels]:
    """Begin to clean windows of one rate. A GPU fills the results later, so read none before ``wait``."""
    writer, model, *_ = windows[0]
    rows = itertools.chain.from_iterable(window.samples for window in windows)
    groups = packed(rows, len, batch_samples(model))
    results = itertools.chain.from_iterable(_clean_rows(group, writer.rate, model, options) for group in groups)
    return [list(itertools.islice(results, len(window.samples))) for window in windows]


def wait(model: FrontEnd) -> None:
    if model.front_end.window.is_cuda:
        torch.cuda.synchronize(model.front_end.window.device)


def deliver(window: Window, result: Channels) -> None:
    """Hand the cleaned block, without its context, to its writer."""
    writer, model, noisy, start, end, last = window
    cleaned, *features = stack_fields(result)
    writer.add(cleaned[:, start:end], cleaned[:, end : end + round(FADE_SECONDS * writer.rate)], noisy[:, start:end])
    if features:
        first, stop = (sample * model.sample_rate // (writer.rate * model.front_end.hop) for sample in (start, end))
        writer.add_features(*(part[:, first : None if last else stop] for part in features))
