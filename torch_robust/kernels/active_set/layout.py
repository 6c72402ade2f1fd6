"""What the active-set op takes and gives, for R problems of D cells."""

from typing import NamedTuple

from torch import Tensor

PATIENCE = 3  # Exchanges of whole blocks that may fail to help before single cells are exchanged.
TOLERANCE = 1e-10
MOST_CELLS = 128  # That the CUDA kernel holds in registers.


class Arguments(NamedTuple):
    offsets: Tensor
    """``(R, D)``: observation less mean."""
    fixed: Tensor
    """``(R, D)``: cells that equal their observation."""
    bounded: Tensor
    """``(R, D)``: cells that may not exceed it. The rest are unobserved."""
    covariances: Tensor
    """``(1 or R, D, D)``."""


class Outputs(NamedTuple):
    pinned: Tensor
    """``(R, D)``: the cells that equal their observation at the solution."""


def first_guess(arguments: Arguments) -> Tensor:
    """The answer if no two cells were correlated."""
    return arguments.fixed | (arguments.bounded & (arguments.offsets < 0))
