"""Random parameters that depend on each item's seed alone, and so on no device, batch or process.

They are drawn on the host, which thereby knows which items a step takes without waiting for the device.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_robust._utils import checks

Seed = int | Sequence[int] | Tensor | None
Span = float | Sequence[float]


class Range(NamedTuple):
    low: float
    high: float


def checked_range(name: str, value: Span, **limits: float) -> Range:
    """A number stands for itself at both ends."""
    ends = list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value, value]
    if len(ends) != 2:
        raise ValueError(f"{name} must be a number or a pair (lowest, highest), got {value!r}")
    low, high = (checks.number(name, end, **limits) for end in ends)
    if low > high:
        raise ValueError(f"{name} must be (lowest, highest), got {value!r}; swap them")
    return Range(low, high)


def _hashed(keys: np.ndarray, counts: np.ndarray | int) -> np.ndarray:
    """The output of a SplitMix64 generator after so many steps from each key."""
    state = keys + (np.atleast_1d(counts).astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


def sent(values: np.ndarray, device: torch.device) -> Tensor:
    return torch.from_numpy(values).to(device, non_blocking=device.type == "cuda")


class Draws:
    """A stream of random numbers for each item of a batch."""

    def __init__(self, keys: np.ndarray) -> None:
        self.keys = keys
        self.used = 0

    @staticmethod
    def seeded(seed: Seed, batch: int) -> "Draws":
        if seed is None:
            seed = int(torch.randint(1 << 62, (), device="cpu"))
        seeds = np.asarray(seed.cpu() if isinstance(seed, Tensor) else seed)
        if seeds.dtype.kind not in "iu" or seeds.shape not in ((), (batch,)):
            raise ValueError(f"seed must be a 64-bit whole number, or one for each of {batch} items; got {seed!r}")
        keys = _hashed(np.atleast_1d(seeds).astype(np.uint64), 0)
        return Draws(keys if seeds.ndim else _hashed(keys, np.arange(batch)))

    def _next(self) -> np.ndarray:
        self.used += 1
        return _hashed(self.keys, self.used)

    def split(self, items: np.ndarray | slice = slice(None)) -> "Draws":
        """New streams for some items. What is drawn from them does not move these on."""
        return Draws(self._next()[items])

    def fractions(self) -> np.ndarray:
        """Uniform, from 0 to just below 1."""
        return (self._next() >> np.uint64(11)) * 2.0**-53

    def below(self, counts: np.ndarray | int) -> np.ndarray:
        return (self.fractions() * counts).astype(np.int64)

    def uniform(self, span: Range, like: Tensor) -> Tensor:
        """``(batch, 1)``, with the device and the precision of ``like``."""
        values = span.low + (span.high - span.low) * self.fractions()
        return sent(values.astype(np.float32)[:, None], like.device).to(like.dtype)
