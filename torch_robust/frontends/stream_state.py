"""The state of a stream, with which a recording that arrives in pieces gives the same result as a whole one."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torch_robust._utils.padding import is_one_frame, zero_extended


class StreamState:
    """Lends each causal operation, by name, what it kept from the last piece, and collects the same for the next.

    Args:
        pasts: The ``latest`` of the previous piece. Having none must mean the same as having zeros.
    """

    def __init__(self, pasts: Mapping[str, Tensor] | None = None) -> None:
        self._pasts = pasts
        self._prefix = ""
        self.latest: dict[str, Tensor] = {}

    def within(self, name: str) -> "StreamState":
        """The same state for a part of a network, whose names then cannot clash with those of another."""
        part = StreamState(self._pasts)
        part._prefix = f"{self._prefix}{name}."
        part.latest = self.latest
        return part

    def recall(self, name: str) -> Tensor | None:
        return None if self._pasts is None else self._pasts[self._prefix + name]

    def keep(self, name: str, value: Tensor) -> None:
        """``value`` has the batch as its first axis."""
        if self._prefix + name in self.latest:
            raise ValueError(f"two parts of a stream's state are named {self._prefix + name!r}; use state.within")
        self.latest[self._prefix + name] = value

    def extend(self, name: str, frames: Tensor, before: int) -> Tensor:
        """``(batch, time, ...)`` frames behind the ``before`` that preceded them, which are zero at the start."""
        past = self.recall(name)
        extended = zero_extended(frames, before, 0) if past is None else torch.cat([past, frames], 1)
        latest = extended[:, -before:]
        self.keep(name, latest if is_one_frame(frames) else latest.clone())  # A view would keep a long piece alive.
        return extended


def within(state: StreamState | None, name: str) -> StreamState | None:
    return None if state is None else state.within(name)


def around(name: str, frames: Tensor, span: int, state: StreamState | None) -> Tensor:
    """Extended so that a moving window ends on each frame or, with no state to keep, is centred on it."""
    if state is None:
        return zero_extended(frames, span // 2, (span - 1) // 2)
    return state.extend(name, frames, span - 1)
