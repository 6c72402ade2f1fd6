"""Samples brought to other channels or another rate, as where these change on the way in a broadcast capture."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import soxr

from torch_robust.data.audio.decoder import UNNAMED, Block, Format, Layout
from torch_robust.data.audio.wav import SPEAKERS

_INVERTED = -0.5  # The correlation with the loudest channel below which another counts as wired the wrong way round.


def mix_down(samples: np.ndarray) -> np.ndarray:
    """The mean of ``(samples, channels)``, once inverted channels are turned over so that they cannot cancel."""
    if samples.shape[1] == 1 or len(samples) < 2:
        return samples.mean(1)
    covariance = np.cov(samples, rowvar=False)
    loudest = covariance.diagonal().argmax()
    inverted = covariance[loudest] < _INVERTED * np.sqrt(covariance.diagonal() * covariance[loudest, loudest])
    signs = np.where(inverted == inverted[0], 1, -1).astype(np.float32)
    return (samples * signs).mean(1)


def _named(layout: Layout) -> Layout:
    if UNNAMED not in layout:
        return layout
    return ("FC",) if len(layout) == 1 else tuple(SPEAKERS[: len(layout)])


def _destinations(name: str, target: Layout) -> list[str]:
    """Where a channel goes that ``target`` lacks: to the nearest on its side, or else to the front."""
    if name.startswith("LFE"):
        return []
    side = next((side for side in "LR" if side in name), None)
    nearest = [place + side for place in "BSF"] if side else ["FC"]
    present = [other for other in nearest if other in target]
    return present[:1] or [other for other in ("FL", "FR") if other in target] or [target[0]]


def _mixing_matrix(source: Layout, target: Layout) -> np.ndarray:
    """``(source, target)`` gains. Mono keeps its level in every channel, and stereo its level in mono."""
    folded = 1.0 if len(source) == 1 else 0.5 if len(target) == 1 else math.sqrt(0.5)
    matrix = np.zeros((len(source), len(target)), np.float32)
    for row, name in enumerate(source):
        if name in target:
            matrix[row, target.index(name)] = 1
        else:
            matrix[row, [target.index(other) for other in _destinations(name, target)]] = folded
    return matrix


def _in_layout(block: Block, target: Layout) -> np.ndarray:
    samples, (_, layout) = block
    if (len(layout), len(target)) == (2, 1):
        return mix_down(samples)[:, None]
    return samples if layout == target else samples @ _mixing_matrix(_named(layout), _named(target))


def resampled(blocks: Iterator[np.ndarray], rate: int, new_rate: int, channels: int = 1) -> Iterator[np.ndarray]:
    """Consecutive blocks of one signal, of which there is at least one."""
    if rate == new_rate:
        yield from blocks
        return
    resampler = soxr.ResampleStream(rate, new_rate, channels)
    for block in blocks:
        yield resampler.resample_chunk(block)
    yield resampler.resample_chunk(block[:0], last=True)


def converted(blocks: Iterator[Block], target: Format) -> Iterator[np.ndarray]:
    for rate, alike in itertools.groupby(blocks, lambda block: block.format.rate):
        mixed = (_in_layout(block, target.layout) for block in alike)
        yield from resampled(mixed, rate, target.rate, len(target.layout))
