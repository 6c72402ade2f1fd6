"""Operations over time that give the same result on a whole recording and on one that arrives in pieces."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad


class History:
    """Lends each causal operation the frames that came before this piece, and collects those for the next.

    Operations must ask in the same order for every piece.

    Args:
        pasts: The ``latest`` of the previous piece; none at the start.
    """

    def __init__(self, pasts: tuple[Tensor, ...] = ()) -> None:
        self._pasts = pasts
        self.latest: list[Tensor] = []

    def extend(self, frames: Tensor, before: int) -> Tensor:
        """``(batch, time, ...)`` frames behind the ``before`` that preceded them, which are zero at the start."""
        if self._pasts:
            extended = torch.cat([self._pasts[len(self.latest)], frames], 1)
        else:
            extended = zero_extended(frames, before, 0)
        latest = extended[:, -before:]
        self.latest.append(latest if is_one_frame(frames) else latest.clone())  # A view would keep a long piece alive.
        return extended


def zero_extended(frames: Tensor, before: int, after: int) -> Tensor:
    return pad(frames, (0, 0) * (frames.dim() - 2) + (before, after))


def is_one_frame(frames: Tensor, before: int = 0) -> bool:
    """Whether a stream's short cut applies. Under a compiler it never does, so that one graph serves all lengths."""
    return not torch.compiler.is_compiling() and frames.shape[1] == before + 1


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
