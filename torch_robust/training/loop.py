"""Gradient training that can be killed and resumed, on one process or many."""

import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torch_robust._utils import processes
from torch_robust._utils.console import progress, say
from torch_robust._utils.fingerprint import fingerprint
from torch_robust.training.checkpoints import Checkpoint
from torch_robust.training.muon import Muon
from torch_robust.training.schedule import Schedule

_MAX_BAD_STEPS = 10


def batch_items(schedule: Schedule) -> Sequence[int]:
    """This process's places in a batch. All get as many, so that the mean of their losses is that of the batch."""
    if schedule.batch_size % processes.world_size():
        raise ValueError(f"trainer.batch_size must be a multiple of the {processes.world_size()} processes")
    return processes.shard(range(schedule.batch_size))


def _groups(
    parameters: Iterable[nn.Parameter], schedule: Schedule, rates: Mapping[nn.Module, float]
) -> list[dict[str, Any]]:
    """Parameter groups, each with its ``share`` of the schedule's learning rate."""
    shares: dict[nn.Parameter, float] = {}
    for part, rate in rates.items():
        shares |= dict.fromkeys(part.parameters(), rate / schedule.learning_rate)
    by_share: dict[float, list[nn.Parameter]] = {}
    for parameter in parameters:
        by_share.setdefault(shares.get(parameter, 1.0), []).append(parameter)
    return [{"params": members, "share": share} for share, members in by_share.items()]


def _hidden_matrices(module: nn.Module) -> set[nn.Parameter]:
    """A network lists its own, with a method of this name."""
    matrices = set()
    for part in module.modules():
        if callable(listed := getattr(part, "hidden_matrices", None)):
            matrices.update(listed())
    return matrices


def _optimizers(module: nn.Module, schedule: Schedule, rates: Mapping[nn.Module, float]) -> list[torch.optim.Optimizer]:
    """Hidden weight matrices decay, and may use Muon. Priors, variances and the other layers do neither."""
    trained = [parameter for parameter in module.parameters() if parameter.requires_grad]
    matrices = _hidden_matrices(module)
    hidden = _groups([parameter for parameter in trained if parameter in matrices], schedule, rates)
    rest = _groups([parameter for parameter in trained if parameter not in matrices], schedule, rates)
    others = torch.optim.AdamW(rest, weight_decay=0.0, betas=(0.9, 0.98))
    if not hidden:
        return [others]
    if schedule.optimizer == "adamw":
        return [others, torch.optim.AdamW(hidden, weight_decay=schedule.weight_decay)]
    dtype = torch.bfloat16 if schedule.autocast else None
    return [others, Muon(hidden, weight_decay=schedule.weight_decay, dtype=dtype)]


def _update(optimizer: torch.optim.Optimizer, rate: float) -> None:
    for group in optimizer.param_groups:
        group["lr"] = group["share"] * rate
    optimizer.step()


def _curves(folder: Path, step: int) -> Any:
    if processes.rank() != 0:
        return None
    from torch.utils.tensorboard import SummaryWriter  # A slow import.

    return SummaryWriter(str(folder), purge_step=step + 1)


def _backward(module: nn.Module, batch: tuple[Any, ...], schedule: Schedule) -> tuple[float, float]:
    """Leave clipped gradients in the module. Returns the loss over all processes, and the norm before clipping."""
    device = next(module.parameters()).device.type
    module.train().zero_grad()
    with torch.enable_grad():
        with torch.autocast(device, torch.bfloat16, enabled=schedule.autocast):
            loss = module(*batch)
        loss.backward()
    norm = nn.utils.clip_grad_norm_(module.parameters(), schedule.clip_norm)
    loss = loss.detach()
    processes.sum_in_place([loss])
    return float(loss) / processes.world_size(), float(norm)


def optimize(
    module: nn.Module,
    batch_at: Callable[[int], tuple[Any, ...]],
    dev_score: Callable[[], float],
    schedule: Schedule,
    folder: Path,
    identity: object,
    rates: Mapping[nn.Module, float] | None = None,
    on_checkpoint: Callable[[Checkpoint, float], None] | None = None,
    patience: int | None = None,
) -> None:
    """Minimise ``module(*batch_at(step))`` and leave the module at the checkpoint with the highest dev score.

    A checkpoint in ``folder`` is resumed only if it was made for the same ``identity`` and schedule.
    ``rates`` gives parts of the module a peak learning rate of their own; ``identity`` must cover them.
    ``on_checkpoint`` is given the run and its dev score.
    With ``patience``, training stops when so many checkpoints in a row have not beaten the best one.
    """
    path = folder / f"checkpoint-{fingerprint(identity, schedule.identity())[:12]}.safetensors"
    run = Checkpoint(module, _optimizers(module, schedule, rates or {}), path)
    run.resume()
    parallel = module
    if processes.world_size() > 1:
        parallel = nn.parallel.DistributedDataParallel(module, broadcast_buffers=False)
    curves = _curves(folder, run.step)
    bad_steps = 0
    try:
        for step in progress(range(run.step, schedule.steps), f"Training {folder.name}"):
            if patience is not None and step - run.best_step >= patience * schedule.checkpoint_every:
                say(f"Stopping at step {step}: the dev score has not risen since step {run.best_step}")
                break
            start = time.perf_counter()
            loss, norm = _backward(parallel, batch_at(step), schedule)
            bad_steps = 0 if math.isfinite(loss + norm) else bad_steps + 1
            if bad_steps == _MAX_BAD_STEPS:
                raise ValueError(
                    f"the loss was not finite for {bad_steps} steps up to step {step}; lower trainer.learning_rate"
                )
            if not bad_steps:
                for optimizer in run.optimizers:
                    _update(optimizer, schedule.rate(step))
            run.step = step + 1
            run.seconds += time.perf_counter() - start

            values = {"train/loss": loss, "train/gradient_norm": norm}
            if run.step % schedule.checkpoint_every == 0 or run.step == schedule.steps:
                module.eval()
                values["dev/score"] = score = dev_score()
                say(f"{folder.name}, step {run.step}: loss {loss:.3f}, dev score {score:.3f}")
                run.keep_if_best(score)
                run.save()
                if on_checkpoint is not None:
                    on_checkpoint(run, score)
            if curves:
                for name, value in values.items():
                    curves.add_scalar(name, value, run.step)
    finally:
        if curves:
            curves.close()
    if not run.best:
        raise ValueError("no checkpoint had a finite dev score; lower trainer.learning_rate")
    module.eval().load_state_dict(run.best)
