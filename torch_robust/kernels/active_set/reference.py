"""Block principal pivoting (Júdice and Pires 1994) in plain torch.

Exchange every cell that breaks an optimality condition, and only the last such cell when that stops helping. It ends
at the exact solution.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._utils.precision import has_float64
from torch_robust.kernels.active_set.layout import PATIENCE, TOLERANCE, Arguments, Outputs, first_guess
from torch_robust.mixtures.linalg import cholesky_solve, pinned_factor

_ROUNDS_A_CELL = 100


class _Progress(NamedTuple):
    pinned: Tensor
    mistakes: Tensor
    """``(R, 1)``: the cells that broke a condition in the last round. Likewise the next two."""
    fewest: Tensor
    patience: Tensor


def _widened(arguments: Arguments) -> Arguments:
    return arguments._replace(offsets=arguments.offsets.double(), covariances=arguments.covariances.double())


def _start(arguments: Arguments) -> _Progress:
    pinned = first_guess(arguments)
    ones = pinned.new_ones(pinned.shape[0], 1, dtype=torch.int64)
    return _Progress(pinned, ones, ones * (pinned.shape[1] + 1), ones * PATIENCE)


def _exchange(arguments: Arguments, progress: _Progress) -> _Progress:
    offsets, fixed, bounded, covariances = arguments
    pinned, _, fewest, patience = progress
    # The mode given the pinned cells P is C[:, P] f, with the force f = C[P, P]⁻¹ offsets[P].
    force = cholesky_solve((offsets * pinned)[..., None], pinned_factor(covariances, pinned))
    mode = (covariances @ force)[..., 0]
    # A bound may only push down, and a free cell must stay below its bound.
    pulls_up = ~fixed & (force[..., 0] * covariances.diagonal(dim1=1, dim2=2) > TOLERANCE)
    too_high = bounded & (mode > offsets + TOLERANCE)
    wrong = torch.where(pinned, pulls_up, too_high)
    mistakes = wrong.sum(1, keepdim=True)
    patience = torch.where(mistakes < fewest, PATIENCE, patience - 1)
    is_last = wrong.cumsum(1) == mistakes
    return _Progress(pinned ^ (wrong & ((patience >= 0) | is_last)), mistakes, fewest.minimum(mistakes), patience)


def search(arguments: Arguments) -> Outputs:
    device = arguments.offsets.device
    if device.type != "cpu" and not has_float64(device):
        return Outputs(search(Arguments._make(part.cpu() for part in arguments)).pinned.to(device))
    progress = _start(arguments)
    wide = _widened(arguments)
    for _ in range(_ROUNDS_A_CELL * arguments.offsets.shape[1]):
        progress = _exchange(wide, progress)
        if not progress.mistakes.any():
            break
    return Outputs(progress.pinned)


def search_by_operator(arguments: Arguments) -> Outputs:
    wide = _widened(arguments)

    def goes_on(rounds_left: Tensor, *progress: Tensor) -> Tensor:
        return (rounds_left > 0) & _Progress(*progress).mistakes.any()

    def one_round(rounds_left: Tensor, *progress: Tensor) -> tuple[Tensor, ...]:
        return rounds_left - 1, *_exchange(wide, _Progress(*progress))

    rounds = torch.full((), _ROUNDS_A_CELL * arguments.offsets.shape[1], device=arguments.offsets.device)
    _, *progress = torch.while_loop(goes_on, one_round, (rounds, *_start(arguments)))
    return Outputs(_Progress(*progress).pinned)
