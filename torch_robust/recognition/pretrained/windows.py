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


class MovingWindow:
    def __init__(self, blocks: Iterable[Tensor], size: int) -> None:
        self._blocks = iter(blocks)
        self._size = size
        self._held = next(self._blocks)

    def look(self) -> tuple[Tensor, bool]:
        """Up to ``size`` samples, and whether they reach the end."""
        while len(self._held) <= self._size and (block := next(self._blocks, None)) is not None:
            self._held = torch.cat([self._held, block])
        return self._held[: self._size], len(self._held) <= self._size

    def advance(self, samples: int) -> None:
        self._held = self._held[samples:]


def in_context(blocks: Iterable[Tensor], context: int) -> Iterator[tuple[Tensor, slice]]:
    """Each ``BLOCK`` of a recording with some context either side, and where it lies in that."""
    window = MovingWindow(blocks, BLOCK + 2 * context)
    start = 0
    while True:
        samples, is_last = window.look()
        yield samples, slice(start, None if is_last else context + BLOCK)
        if is_last:
            return
        window.advance(BLOCK)
        start = context
