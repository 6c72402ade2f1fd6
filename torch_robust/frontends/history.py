"""Operations over time that give the same result on a whole recording and on one that arrives in pieces."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from torch_robust._utils.padding import is_one_frame, zero_extended


class History:
    """Lends each causal operation, by name, what it kept from the last piece, and collects the same for the next.

    Args:
        pasts: The ``latest`` of the previous piece. Having none must mean the same as having zeros.
    """

    def __init__(self, pasts: Mapping[str, Tensor] | None = None) -> None:
        self._pasts = pasts
        self._prefix = ""
        self.latest: dict[str, Tensor] = {}

    def within(self, name: str) -> "History":
        """The same history for a part of a network, whose names then cannot clash with those of another."""
        part = History(self._pasts)
        part._prefix = f"{self._prefix}{name}."
        part.latest = self.latest
        return part

    def recall(self, name: str) -> Tensor | None:
        return None if self._pasts is None else self._pasts[self._prefix + name]

    def keep(self, name: str, value: Tensor) -> None:
        """``value`` has the batch as its first axis."""
        if self._prefix + name in self.latest:
            raise ValueError(f"two parts of a stream's state are named {self._prefix + name!r}; use history.within")
        self.latest[self._prefix + name] = value

    def extend(self, name: str, frames: Tensor, before: int) -> Tensor:
        """``(batch, time, ...)`` frames behind the ``before`` that preceded them, which are zero at the start."""
        past = self.recall(name)
        extended = zero_extended(frames, before, 0) if past is None else torch.cat([past, frames], 1)
        latest = extended[:, -before:]
        self.keep(name, latest if is_one_frame(frames) else latest.clone())  # A view would keep a long piece alive.
        return extended


def within(history: History | None, name: str) -> History | None:
    return None if history is None else history.within(name)


def _pooled(pool: Callable[..., Tensor], frames: Tensor, span: int) -> Tensor:
    """Over time, as an image whose channels lie innermost in memory, which is the fast layout."""
    return pool(frames[:, None].permute(0, 3, 1, 2), (1, span), 1).permute(0, 2, 3, 1).squeeze(1)


def moving_mean(frames: Tensor, span: int) -> Tensor:
    """Of each ``span`` frames in a row of ``(batch, time, size)``. Unlike a cumulative sum, it loses no precision."""
    return frames.mean(1, keepdim=True) if is_one_frame(frames, before=span - 1) else _pooled(avg_pool2d, frames, span)


def moving_maximum(frames: Tensor, span: int) -> Tensor:
    """Likewise."""
    return frames.amax(1, keepdim=True) if is_one_frame(frames, before=span - 1) else _pooled(max_pool2d, frames, span)
