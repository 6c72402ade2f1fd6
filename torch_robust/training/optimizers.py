"""AdamW and Muon, in few operations. Both skip a step by a flag on the device, so that nothing waits for it."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torch_robust.training.schedule import Schedule

_MOMENTUM = 0.95


def _orthogonalized(matrices: Tensor) -> Tensor:
    """Five Newton-Schulz steps, which bring the singular values of each matrix near one."""
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonalized(matrices.mT).mT
    matrices = nn.functional.normalize(matrices, dim=(1, 2), eps=1e-7)  # type: ignore[arg-type]
    for _ in range(5):
        gram = matrices @ matrices.mT
        matrices = matrices.baddbmm(gram.baddbmm(gram, gram, beta=-4.775, alpha=2.0315), matrices, beta=3.4445)
    return matrices


class Muon(torch.optim.Optimizer):
    """Jordan et al. (2024), with Nesterov momentum and steps scaled to the size of AdamW's.

    A group's matrices have one shape, and step as one batch. ``torch.optim.Muon`` takes them one by one and always in
    bfloat16, which on a CPU without it costs more than the rest of a training step.
    """

    def __init__(self, groups: ParamsT, *, weight_decay: float, dtype: torch.dtype | None = None) -> None:
        super().__init__(groups, {"lr": 1e-3, "weight_decay": weight_decay})
        self.dtype = dtype
        self.found_inf = torch.zeros((), device=self.param_groups[0]["params"][0].device)

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        share = 1 - self.found_inf
        smoothing = (1 - _MOMENTUM) * share
        for group in self.param_groups:
            matrices = group["params"]
            gradients = torch.stack([matrix.grad for matrix in matrices]).nan_to_num_(0, 0, 0)
            state = self.state[matrices[0]]
            if not state:
                state["averages"] = torch.zeros_like(gradients)
            directions = gradients.lerp_(state["averages"].lerp_(gradients, smoothing), _MOMENTUM)
            updates = _orthogonalized(directions.to(self.dtype or directions.dtype))
            size = 0.2 * max(updates.shape[1:]) ** 0.5
            steps = torch.stack(matrices).mul_(group["weight_decay"]).add_(updates, alpha=size).mul_(share)
            torch._foreach_sub_(matrices, steps.unbind(), alpha=group["lr"])


def _hidden_matrices(module: nn.Module) -> set[nn.Parameter]:
    """A network lists its own, with a method of this name."""
    matrices = set()
    for part in module.modules():
        if callable(listed := getattr(part, "hidden_matrices", None)):
            matrices.update(listed())
    return matrices


def _groups(parameters: Iterable[Tensor], shares: Mapping[Tensor, float], by_shape: bool) -> list[dict[str, Any]]:
    """Each with its ``share`` of the schedule's learning rate."""
    groups: dict[Hashable, dict[str, Any]] = {}
    for parameter in parameters:
        share = shares.get(parameter, 1.0)
        key = share, parameter.shape if by_shape else None
        groups.setdefault(key, {"params": [], "share": share})["params"].append(parameter)
    return list(groups.values())


def optimizers_of(
    module: nn.Module, schedule: Schedule, rates: Mapping[nn.Module, float]
) -> list[torch.optim.Optimizer]:
    """Hidden weight matrices decay, and may use Muon. Priors, variances and the other layers do neither."""
    shares: dict[Tensor, float] = {}
    for part, rate in rates.items():
        shares |= dict.fromkeys(part.parameters(), rate / schedule.learning_rate)
    trained = [parameter for parameter in module.parameters() if parameter.requires_grad]
    matrices = _hidden_matrices(module)
    uses_muon = schedule.optimizer == "muon"
    hidden = _groups([parameter for parameter in trained if parameter in matrices], shares, uses_muon)
    rest = _groups([parameter for parameter in trained if parameter not in matrices], shares, False)
    others = torch.optim.AdamW(rest, weight_decay=0.0, betas=(0.9, 0.98), fused=True)
    if not hidden:
        return [others]
    if not uses_muon:
        return [others, torch.optim.AdamW(hidden, weight_decay=schedule.weight_decay, fused=True)]
    dtype = torch.bfloat16 if schedule.autocast else None
    return [others, Muon(hidden, weight_decay=schedule.weight_decay, dtype=dtype)]


def update(optimizers: Iterable[Any], rate: float, gradient_norm: Tensor) -> None:
    """A step, unless the norm is not finite."""
    found_inf = gradient_norm.isfinite().logical_not().float()
    for optimizer in optimizers:
        for group in optimizer.param_groups:
            group["lr"] = group["share"] * rate
        optimizer.found_inf = found_inf  # As a GradScaler tells a fused optimiser.
        optimizer.step()
