"""Taking a part of the audio: a window that moves over a recording, or a few of many."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

import torch
from torch import Tensor

Item = TypeVar("Item")

RATE = 16000
WINDOW = 30 * RATE
"""The most that a recogniser gets at once."""
BLOCK = 40 * RATE


def spread(items: Sequence[Item], most: int) -> Iterator[Item]:
    """The middle one of each of so many equal stretches."""
    count = min(most, len(items))
    return (items[(2 * index + 1) * len(items) // (2 * count)] for index in range(count))


def clip_or_blocks(blocks: Iterator[Tensor]) -> Tensor | Iterator[Tensor]:
    """A recording whole if it fits a window, or else its blocks again. It reads no more than it takes to tell."""
    head = []
    for block in blocks:
        head.append(block)
        if sum(map(len, head)) > WINDOW:
            return itertools.chain(head, blocks)
    return torch.cat(head)


def in_context(blocks: Iterable[Tensor], context: int, size: int | None = None) -> Iterator[tuple[Tensor, slice]]:
    """Each ``size`` samples of a recording, or each ``BLOCK``, with some context either side, and its place in that."""
    size = size or BLOCK
    start = 0
    held = None
    for block in blocks:
        held = block if held is None else torch.cat([held, block])
        while len(held) > size + 2 * context:
            yield held[: size + 2 * context], slice(start, context + size)
            held = held[size:]
            start = context
    if held is not None:
        yield held, slice(start, None)
