"""Random parameters that depend on each item's seed alone, and so on no device, batch or process.

They are drawn on the host, which thereby knows which items a step takes without waiting for the device.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.padding import to_device
from torch_robust.data.noises import seeded

Seed = int | Sequence[int] | Tensor | None
Span = float | Sequence[float] | Sequence[Sequence[float]]


class Range(NamedTuple):
    """One or more intervals, each with its share of the draws."""

    lows: tuple[float, ...]
    highs: tuple[float, ...]
    shares: tuple[float, ...] = (1.0,)

    @property
    def high(self) -> float:
        return max(self.highs)


def _is_list(value: object) -> TypeGuard[Sequence[Any]]:
    return isinstance(value, Sequence) and not isinstance(value, str)


def _interval(name: str, value: Any, limits: dict[str, float]) -> tuple[float, float, float]:
    low, high = (checks.number(name, end, **limits) for end in value[:2])
    if low > high:
        raise ValueError(f"{name} must be (lowest, highest), got {value[:2]!r}; swap them")
    return low, high, checks.number(f"each share of {name}", value[2], above=0)


def checked_range(name: str, value: Span, **limits: float) -> Range:
    """A number stands for itself at both ends."""
    if not _is_list(value):
        intervals: Sequence[Any] = [(value, value, 1)]
    elif len(value) == 2 and not any(map(_is_list, value)):
        intervals = [(*value, 1)]
    elif value and all(_is_list(interval) and len(interval) == 3 for interval in value):
        intervals = value
    else:
        raise ValueError(
            f"{name} must be a number or a pair (lowest, highest), or several (lowest, highest, share); got {value!r}"
        )
    return Range(*zip(*(_interval(name, interval, limits) for interval in intervals), strict=True))


def whole_range(name: str, value: Span, **limits: float) -> Range:
    span = checked_range(name, value, **limits)
    if not all(float(end).is_integer() for end in span.lows + span.highs):
        raise ValueError(f"{name} must be whole numbers, got {value!r}")
    return span


def _hashed(keys: np.ndarray, counts: np.ndarray | int) -> np.ndarray:
    """The output of a SplitMix64 generator after so many steps from each key."""
    state = keys + (np.atleast_1d(counts).astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


def sent(values: np.ndarray, device: torch.device) -> Tensor:
    return to_device(torch.from_numpy(values), device)


def sent_like(values: np.ndarray, like: Tensor) -> Tensor:
    return sent(values.astype(np.float32), like.device).to(like.dtype)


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

    def among(self, shares: Sequence[float] | np.ndarray) -> np.ndarray:
        """Indices, each as often as its share."""
        ends = np.cumsum(shares)
        return np.searchsorted(ends[:-1], self.fractions() * ends[-1], side="right")

    def within(self, span: Range) -> np.ndarray:
        interval = self.among(span.shares)
        lows, highs = np.array(span[:2])[:, interval]
        return lows + (highs - lows) * self.fractions()

    def whole(self, span: Range) -> np.ndarray:
        """Both ends are included."""
        return np.floor(self.within(span._replace(highs=tuple(high + 1 for high in span.highs)))).astype(np.int64)

    def uniform(self, span: Range, like: Tensor) -> Tensor:
        """``(batch, 1)``, with the device and the precision of ``like``."""
        return sent_like(self.within(span)[:, None], like)


def seeds_of(key: object, items: Iterable[int]) -> list[int]:
    """One for each item, which so gets the same scene in any batch and process."""
    first = seeded(key).initial_seed() << 31
    return [first + item for item in items]
