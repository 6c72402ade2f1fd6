"""What the op takes and gives: one direction of forward-backward, for N sequences over S states."""

from typing import NamedTuple

from torch import Tensor

MOST_STATES = 2048  # That the CUDA kernels hold in registers.


class Arguments(NamedTuple):
    """All are finite logarithms."""

    evidence: Tensor
    """``(N, T, S)``."""
    initial: Tensor
    """``(N, S)``."""
    transitions: Tensor
    """``(M, S, S)``, from row to column. Sequence n has those of n modulo M."""
    lengths: Tensor


class Outputs(NamedTuple):
    predicted: Tensor
    """``(N, T, S)``: log p(state | earlier steps); zero in the padding."""
