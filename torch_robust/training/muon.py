"""Muon (Jordan et al. 2024), in a precision of the caller's choice.

``torch.optim.Muon`` always works in bfloat16. On a CPU without it, that costs more than the rest of a training step.
"""

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

_MOMENTUM = 0.95


def _orthogonalized(matrix: Tensor) -> Tensor:
    """Five Newton-Schulz steps, which bring the singular values of a matrix near one."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalized(matrix.T).T
    matrix = matrix / matrix.norm().clamp_min(1e-7)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (2.0315 * gram @ gram - 4.775 * gram) @ matrix
    return matrix


class Muon(torch.optim.Optimizer):
    """With Nesterov momentum, and steps scaled to the size of AdamW's."""

    def __init__(self, matrices: ParamsT, *, weight_decay: float, dtype: torch.dtype | None = None) -> None:
        super().__init__(matrices, {"lr": 1e-3, "weight_decay": weight_decay})
        self.dtype = dtype

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for matrix in group["params"]:
                average = self.state[matrix].setdefault("average", torch.zeros_like(matrix))
                direction = matrix.grad.lerp(average.lerp_(matrix.grad, 1 - _MOMENTUM), _MOMENTUM)
                matrix.mul_(1 - group["lr"] * group["weight_decay"])
                update = _orthogonalized(direction.to(self.dtype or matrix.dtype))
                matrix.sub_(update, alpha=0.2 * max(update.shape) ** 0.5 * group["lr"])
