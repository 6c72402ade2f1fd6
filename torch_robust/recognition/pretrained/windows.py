"""A window that moves over a recording which arrives in blocks."""

from collections.abc import Iterable

import torch
from torch import Tensor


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
