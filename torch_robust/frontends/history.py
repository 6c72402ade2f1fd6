"""Operations over time that give the same result on a whole recording and on one that arrives in pieces."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_robust._utils.exporting import exporting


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


def zero_extended(frames: Tensor, before: int, after: int) -> Tensor:
    return pad(frames, (0, 0) * (frames.dim() - 2) + (before, after))


def is_one_frame(frames: Tensor, before: int = 0) -> bool:
    """Whether a stream's short cut applies. A graph that must serve all lengths takes none."""
    is_fixed = not torch.compiler.is_compiling() or (exporting() and isinstance(frames.shape[1], int))
    return is_fixed and frames.shape[1] == before + 1


def _moving(pairwise: Callable[..., Tensor], reduce: Callable[..., Tensor], frames: Tensor, span: int) -> Tensor:
    if is_one_frame(frames, before=span - 1):
        return reduce(frames, 1, keepdim=True)
    for doubling in range(span.bit_length() - 1):
        step = 1 << doubling
        frames = pairwise(frames[:, :-step], frames[:, step:])
    return frames


def moving_sum(frames: Tensor, span: int) -> Tensor:
    """Over each ``span`` frames in a row, a power of two. Unlike a cumulative sum, it never loses precision."""
    return _moving(torch.add, torch.sum, frames, span)


def moving_maximum(frames: Tensor, span: int) -> Tensor:
    """Over each ``span`` frames in a row, a power of two."""
    return _moving(torch.maximum, torch.amax, frames, span)
