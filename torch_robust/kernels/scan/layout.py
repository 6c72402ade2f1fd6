"""What the scan op takes and gives. Any axes may lie between time and the C channels."""

from typing import NamedTuple

import torch
from torch import Tensor

SLOWEST_DECAY = 0.99
"""No decay may exceed this. A state so forgets within seconds, and a stream cannot drift."""


class Arguments(NamedTuple):
    """For ``state[t] = decay[t] state[t - 1] + (1 - decay[t]) value[t]``."""

    inputs: Tensor
    """``(B, T, ..., C)`` values or, if ``gated``, ``(B, T, ..., 3 C)``: logits, values and gates."""
    start: Tensor
    """``(B, 1, ..., C)``: the state before the first frame. With no frame in place of the one, that state is zero."""
    mask: Tensor | None
    """``(B, T, 1)``, by which the values are multiplied."""
    decay: float
    gated: bool
    """The decay is multiplied by ``sigmoid(logit)``, and the output by ``silu(gate)``."""
    both_ways: bool
    """The second half of the channels runs from the last frame to the first. No state is then carried in or out."""


class Outputs(NamedTuple):
    outputs: Tensor
    """``(B, T, ..., C)``, in the precision of the inputs."""
    last: Tensor
    """The ``start`` for the frames that follow."""


def new_state(inputs: Tensor, gated: bool, frames: int) -> Tensor:
    """Uninitialised. It is at least float32, since a slow decay rounds to 1 in half precision."""
    batch, _, *middle, size = inputs.shape
    dtype = torch.promote_types(inputs.dtype, torch.float32)
    return inputs.new_empty(batch, frames, *middle, size // 3 if gated else size, dtype=dtype)
