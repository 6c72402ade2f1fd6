"""``enhance - --output -``: standard input to standard output, as it arrives."""

import io
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import cast

import numpy as np

from torch_robust._utils import checks
from torch_robust.data.audio import wav
from torch_robust.data.audio.piped import PipedAudio
from torch_robust.frontends.exporting.graphs import STEP_RATES
from torch_robust.frontends.live import LiveFilter
from torch_robust.frontends.loading import RECOMMENDED_LIVE


def _cleaned(audio: PipedAudio, filters: list[LiveFilter]) -> Iterator[np.ndarray]:
    for samples in audio.blocks():
        yield np.stack(LiveFilter.process_batch(filters, list(samples.T)), 1)
    yield np.stack([live.flush() for live in filters], 1)


def enhance_pipe(model: str | Path | None, dry: float | None, rate: int | None) -> int:
    """The output has the input's length and times, since the silence of the filters' delay is left out."""
    if sys.stdin.isatty() or sys.stdout.isatty():
        raise ValueError("with -, audio comes from a pipe and goes to one, but this is a terminal")
    if rate is not None:
        checks.integer("--rate", rate, *STEP_RATES)
    audio = PipedAudio(cast(io.BufferedIOBase, sys.stdin.buffer), rate)
    encoding = audio.encoding
    filters = [LiveFilter(encoding.rate, model or RECOMMENDED_LIVE, dry=dry) for _ in range(encoding.channels)]
    bits = 24 if encoding.bits > 16 and rate is None else 16
    if rate is None:
        sys.stdout.buffer.write(wav.header(encoding.rate, encoding.channels, bits, None, encoding.mask))
    early = round(filters[0].delay * encoding.rate)
    for samples in _cleaned(audio, filters):
        sys.stdout.buffer.write(wav.pcm(samples[early:], bits))
        sys.stdout.buffer.flush()
        early = max(0, early - len(samples))
    return 0
