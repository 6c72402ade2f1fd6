"""Gradient training that can be killed and resumed, on one process or many."""

import hashlib
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from torch_robust._utils import checks, processes
from torch_robust._utils.console import progress, say
from torch_robust._utils.files import atomic
from torch_robust._utils.storage import under_prefix, with_prefix
from torch_robust.experiments.fitting.muon import Muon

_MAX_BAD_STEPS = 10
_OPTIMIZERS = "muon", "adamw"
_HIDDEN = re.compile(r"\.(taps|back|gather|scatter)\.(\d+\.)?weight$")


@dataclass(frozen=True)
class Schedule:
    """The keys of the ``trainer`` config, which explains them."""

    steps: int = 1000
    batch_size: int = 16
    learning_rate: float = 0.005
    weight_decay: float = 0.05
    optimizer: str = "muon"
    clip_norm: float = 5.0
    autocast: bool = False
    checkpoint_every: int = 250

    def __post_init__(self) -> None:
        for name in ("steps", "batch_size", "checkpoint_every"):
            checks.integer(name, getattr(self, name))
        for name in ("learning_rate", "clip_norm"):
            checks.number(name, getattr(self, name), above=0)
        checks.number("weight_decay", self.weight_decay, minimum=0)
        checks.choice("optimizer", self.optimizer, _OPTIMIZERS)
        checks.flag("autocast", self.autocast)

    def rate(self, step: int) -> float:
        """A short warm-up, then a straight line to zero."""
        return self.learning_rate * min((step + 1) / math.ceil(0.05 * self.steps), 1) * (1 - step / self.steps)


def _optimizers(module: nn.Module, schedule: Schedule) -> list[torch.optim.Optimizer]:
    """Hidden weight matrices decay, and may use Muon. Priors, variances and the other layers do neither."""
    trained = {name: parameter for name, parameter in module.named_parameters() if parameter.requires_grad}
    hidden = [trained.pop(name) for name in list(trained) if _HIDDEN.search(name)]
    others = torch.optim.AdamW(trained.values(), weight_decay=0.0, betas=(0.9, 0.98))
    if schedule.optimizer == "adamw":
        return [others, torch.optim.AdamW(hidden, weight_decay=schedule.weight_decay)]
    dtype = torch.bfloat16 if schedule.autocast else None
    return [others, Muon(hidden, weight_decay=schedule.weight_decay, dtype=dtype)]


class _Run:
    """Everything that a resumed run needs. Batches depend on the step alone, so no random state is kept."""

    def __init__(self, module: nn.Module, schedule: Schedule, path: Path) -> None:
        self.module, self.optimizers, self.path = module, _optimizers(module, schedule), path
        self.step, self.best_score = 0, -math.inf
        self.best: dict[str, Tensor] = {}

    def save(self) -> None:
        tensors = with_prefix("now", self.module.state_dict()) | with_prefix("best", self.best)
        for which, optimizer in enumerate(self.optimizers):
            for index, state in optimizer.state_dict()["state"].items():
                tensors |= with_prefix(f"optimizer{which}/{index}", state)
        if not all(tensor.isfinite().all() for tensor in tensors.values()):
            raise ValueError(
                f"training diverged before step {self.step}; the last checkpoint is kept. Lower trainer.learning_rate"
            )
        tensors["progress"] = torch.tensor([self.step, self.best_score], dtype=torch.float64)
        if processes.rank() == 0:
            with atomic(self.path) as temporary:
                temporary.write_bytes(
                    safetensors.torch.save({k: v.cpu().contiguous().clone() for k, v in tensors.items()})
                )

    def resume(self) -> None:
        # The first process reads for all, which need not share its disk.
        content = processes.gather(self.path.read_bytes() if processes.rank() == 0 and self.path.exists() else None)[0]
        if content is None:
            return
        try:
            tensors = safetensors.torch.load(content)
        except safetensors.SafetensorError as error:
            raise ValueError(f"the checkpoint {self.path} is damaged ({error}); remove it to start again") from None
        self.module.load_state_dict(under_prefix("now", tensors))
        self.step, self.best_score, self.best = (
            int(tensors["progress"][0]),
            float(tensors["progress"][1]),
            under_prefix("best", tensors),
        )
        for which, optimizer in enumerate(self.optimizers):
            saved = optimizer.state_dict()
            states = {
                index: under_prefix(f"optimizer{which}/{index}", tensors)
                for index in saved["param_groups"][0]["params"]
            }
            optimizer.load_state_dict(saved | {"state": {index: state for index, state in states.items() if state}})
        say(f"Resuming from step {self.step}")


def _curves(folder: Path, step: int) -> Any:
    if processes.rank() != 0:
        return None
    from torch.utils.tensorboard import SummaryWriter  # A slow import.

    return SummaryWriter(str(folder), purge_step=step + 1)


def optimize(
    module: nn.Module,
    batch_at: Callable[[int], tuple[Any, ...]],
    dev_score: Callable[[], float],
    schedule: Schedule,
    folder: Path,
    identity: object,
) -> None:
    """Minimise ``module(*batch_at(step))`` and leave the module at the checkpoint with the highest dev score.

    A checkpoint in ``folder`` is resumed only if it was made for the same ``identity`` and schedule.
    """
    fingerprint = hashlib.sha256(repr((identity, schedule)).encode()).hexdigest()[:12]
    run = _Run(module, schedule, folder / f"checkpoint-{fingerprint}.safetensors")
    run.resume()
    device = next(module.parameters()).device.type
    parallel = (
        nn.parallel.DistributedDataParallel(module, broadcast_buffers=False) if processes.world_size() > 1 else module
    )
    curves, bad_steps = _curves(folder, run.step), 0
    try:
        for step in progress(range(run.step, schedule.steps), f"Training {folder.name}"):
            module.train().zero_grad()
            batch = batch_at(step)
            with torch.enable_grad():
                with torch.autocast(device, torch.bfloat16, enabled=schedule.autocast):
                    loss = parallel(*batch)
                loss.backward()
            norm, loss = nn.utils.clip_grad_norm_(module.parameters(), schedule.clip_norm), loss.detach()
            processes.sum_in_place([loss])
            bad_steps = 0 if (loss + norm).isfinite() else bad_steps + 1
            if bad_steps == _MAX_BAD_STEPS:
                raise ValueError(
                    f"the loss was not finite for {bad_steps} steps up to step {step}; lower trainer.learning_rate"
                )
            for optimizer in [] if bad_steps else run.optimizers:
                optimizer.param_groups[0]["lr"] = schedule.rate(step)
                optimizer.step()
            run.step, values = (
                step + 1,
                {"train/loss": float(loss) / processes.world_size(), "train/gradient_norm": float(norm)},
            )
            if run.step % schedule.checkpoint_every == 0 or run.step == schedule.steps:
                module.eval()
                values["dev/score"] = score = dev_score()
                say(f"{folder.name}, step {run.step}: loss {values['train/loss']:.3f}, dev score {score:.3f}")
                if score >= run.best_score:
                    run.best_score, run.best = (
                        score,
                        {name: tensor.clone() for name, tensor in module.state_dict().items()},
                    )
                run.save()
            for name, value in values.items() if curves else ():
                curves.add_scalar(name, value, run.step)
    finally:
        if curves:
            curves.close()
    if not run.best:
        raise ValueError("no checkpoint had a finite dev score; lower trainer.learning_rate")
    module.eval().load_state_dict(run.best)
