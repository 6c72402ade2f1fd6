"""Taking a part of the audio: a window that moves over a recording, or a few of many."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

import torch
from torch import Tensor

Item = TypeVar("Item")


def spread(items: Sequence[Item], most: int) -> Iterator[Item]:
    """The middle one of each of so many equal stretches."""
    count = min(most, len(items))
    return (items[(2 * index + 1) * len(items) // (2 * count)] for index in range(count))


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
