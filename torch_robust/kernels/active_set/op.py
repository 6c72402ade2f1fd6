"""Which cells of a bounded Gaussian MAP problem sit on their bound, as a torch custom op.

Block principal pivoting (Judice and Pires): exchange every cell that breaks an optimality condition,
and only the last such cell when that stops helping. It ends at the exact solution.

    offsets      (R, D)       observation less mean
    fixed        (R, D)       cells that equal their observation
    bounded      (R, D)       cells that may not exceed it; the rest are unobserved
    covariances  (1|R, D, D)
"""

import torch
from torch import Tensor

from torch_robust.kernels.runtime.dispatch import FASTEST, launch
from torch_robust.mixtures.linalg import pinned_factor

torch.library.define(
    "torch_robust::active_set", "(Tensor offsets, Tensor fixed, Tensor bounded, Tensor covariances) -> Tensor"
)


def reference(offsets: Tensor, fixed: Tensor, bounded: Tensor, covariances: Tensor, pinned: Tensor) -> Tensor:
    offsets, covariances, size = offsets.double(), covariances.double(), offsets.shape[1]
    fewest = torch.full_like(offsets[:, :1], size + 1)
    patience = torch.full_like(fewest, 3)
    for _ in range(100 * size):
        force = torch.cholesky_solve((offsets * pinned)[..., None], pinned_factor(covariances, pinned))
        pulls_up = ~fixed & (force[..., 0] * covariances.diagonal(dim1=1, dim2=2) > 1e-10)
        wrong = torch.where(pinned, pulls_up, bounded & ((covariances @ force)[..., 0] > offsets + 1e-10))
        if not wrong.any():
            break
        mistakes = wrong.sum(1, keepdim=True)
        patience, fewest = torch.where(mistakes < fewest, 3, patience - 1), fewest.minimum(mistakes)
        pinned = pinned ^ (wrong & ((patience >= 0) | (wrong.cumsum(1) == mistakes)))
    return pinned


def _search(offsets: Tensor, fixed: Tensor, bounded: Tensor, covariances: Tensor) -> Tensor:
    arguments = offsets, fixed, bounded, covariances, fixed | (bounded & (offsets < 0))
    if FASTEST.get(offsets.device.type) != "numba":
        return reference(*arguments)
    return launch(
        "active_set", "auto", offsets, lambda module: module.search(*arguments), lambda: reference(*arguments)
    )


torch.library.impl("torch_robust::active_set", "default", _search)
torch.library.register_fake("torch_robust::active_set", lambda offsets, fixed, *_: fixed.new_empty(fixed.shape))


def active_set(offsets: Tensor, fixed: Tensor, bounded: Tensor, covariances: Tensor) -> Tensor:
    """Boolean ``(R, D)``: the cells that equal their observation at the solution."""
    return torch.ops.torch_robust.active_set(offsets.detach(), fixed, bounded, covariances.detach())
