"""Block principal pivoting (Júdice and Pires 1994) in plain torch.

Exchange every cell that breaks an optimality condition, and only the last such cell when that stops helping. It ends
at the exact solution.
"""

import torch

from torch_robust._utils.precision import has_float64
from torch_robust.kernels.active_set.layout import PATIENCE, TOLERANCE, Arguments, Outputs, first_guess
from torch_robust.mixtures.linalg import pinned_factor


def search(arguments: Arguments) -> Outputs:
    device = arguments.offsets.device
    if device.type != "cpu" and not has_float64(device):
        return Outputs(search(Arguments._make(part.cpu() for part in arguments)).pinned.to(device))
    offsets = arguments.offsets.double()
    covariances = arguments.covariances.double()
    variances = covariances.diagonal(dim1=1, dim2=2)
    size = offsets.shape[1]
    pinned = first_guess(arguments)
    fewest = torch.full_like(offsets[:, :1], size + 1)
    patience = torch.full_like(fewest, PATIENCE)
    for _ in range(100 * size):
        # The mode given the pinned cells P is C[:, P] f, with the force f = C[P, P]⁻¹ offsets[P].
        force = torch.cholesky_solve((offsets * pinned)[..., None], pinned_factor(covariances, pinned))
        mode = (covariances @ force)[..., 0]
        # A bound may only push down, and a free cell must stay below its bound.
        pulls_up = ~arguments.fixed & (force[..., 0] * variances > TOLERANCE)
        too_high = arguments.bounded & (mode > offsets + TOLERANCE)
        wrong = torch.where(pinned, pulls_up, too_high)
        if not wrong.any():
            break
        mistakes = wrong.sum(1, keepdim=True)
        patience = torch.where(mistakes < fewest, PATIENCE, patience - 1)
        fewest = fewest.minimum(mistakes)
        is_last = wrong.cumsum(1) == mistakes
        pinned = pinned ^ (wrong & ((patience >= 0) | is_last))
    return Outputs(pinned)
