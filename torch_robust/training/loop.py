"""The gradient loop. It can be killed and resumed, runs on one process or many, and waits only when it logs."""

import contextlib
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_robust._utils import processes
from torch_robust._utils.console import progress, say
from torch_robust._utils.fingerprint import fingerprint
from torch_robust.training.checkpoints import Checkpoint
from torch_robust.training.optimizers import optimizers_of, update
from torch_robust.training.schedule import Schedule
from torch_robust.training.task import Task

_LOG_EVERY = 50
_MOST_BAD_STEPS = 10


class _Loss(nn.Module):
    """DDP must be the one that calls the loss."""

    def __init__(self, task: Task) -> None:
        super().__init__()
        self.module = task.module
        self.task = task

    def forward(self, *batch: Any) -> Tensor:
        return self.task.loss(*batch)


class _Log:
    """Each step's loss and gradient norm stay on the device until ``write``."""

    def __init__(self, folder: Path, step: int) -> None:
        from torch.utils.tensorboard import SummaryWriter  # A slow import.

        self.curves = SummaryWriter(str(folder), purge_step=step + 1) if processes.rank() == 0 else None
        self.waiting: list[Tensor] = []
        self.bad_steps = 0

    def scalar(self, name: str, value: float, step: int) -> None:
        if self.curves is not None:
            self.curves.add_scalar(name, value, step)

    def write(self, last_step: int) -> float:
        """Returns the last loss, as the mean over all processes."""
        values = torch.stack(self.waiting).view(-1, 2) / processes.world_size()
        self.waiting = []
        processes.sum_in_place([values])
        for step, (loss, norm) in enumerate(values.tolist(), last_step - len(values) + 1):
            self.scalar("train/loss", loss, step)
            self.scalar("train/gradient_norm", norm, step)
            self.bad_steps = 0 if math.isfinite(loss + norm) else self.bad_steps + 1
            if self.bad_steps == _MOST_BAD_STEPS:
                raise ValueError(
                    f"the loss was not finite for {self.bad_steps} steps up to step {step}; lower trainer.learning_rate"
                )
        return float(loss)

    def close(self) -> None:
        if self.curves is not None:
            self.curves.close()


@torch.no_grad()
def train(
    task: Task,
    schedule: Schedule,
    folder: str | Path,
    on_checkpoint: Callable[[Checkpoint, float], object] | None = None,
) -> float:
    """Minimise a task's loss, and leave its module at the checkpoint with the highest dev score.

    Args:
        task: On the device that is to train it.
        schedule: The steps, the learning rate and the optimiser.
        folder: For the checkpoint, from which the same call resumes, and for TensorBoard's curves.
        on_checkpoint: Is given each checkpoint with its dev score.

    Returns:
        That dev score.

    Example:
        >>> from torch_robust.training import Schedule, Task
        >>> class Shrinking(Task):
        ...     def batch(self, step):
        ...         return ()
        ...
        ...     def loss(self):
        ...         return self.module.weight.square().sum()
        ...
        ...     def dev_score(self):
        ...         return -float(self.loss())
        >>> task = Shrinking(torch.nn.Linear(2, 1, bias=False), identity="squares")
        >>> train(task, Schedule(steps=100, learning_rate=0.1), "shrinking") > -1e-3
        True
    """
    folder = Path(folder)
    module = task.module.train()
    module.zero_grad()
    parameters = [parameter for parameter in module.parameters() if parameter.requires_grad]
    device = parameters[0].device
    schedule = schedule.on(device)
    shapes = {name: list(tensor.shape) for name, tensor in module.state_dict().items()}
    name = fingerprint(task.identity, shapes, schedule.identity())[:12]
    state = Checkpoint(module, optimizers_of(module, schedule, task.rates), folder / f"checkpoint-{name}.safetensors")
    state.resume()
    if state.step >= schedule.steps:
        say(f"{folder} holds a finished run, whose weights are taken; remove it to train anew")
    elif not state.step and any(folder.glob("checkpoint-*")):
        say(f"Starting from step 0, since the checkpoint in {folder} has other settings, such as another batch size")
    loss_of: Any = task.loss
    if processes.world_size() > 1:
        loss_of = nn.parallel.DistributedDataParallel(_Loss(task), broadcast_buffers=False)

    with contextlib.closing(_Log(folder, state.step)) as log:
        start = time.perf_counter()
        for step in progress(range(state.step, schedule.steps), f"Training {folder.name}"):
            if task.patience is not None and step - state.best_step >= task.patience * schedule.checkpoint_every:
                say(f"Stopping at step {step}: the dev score has not risen since step {state.best_step}")
                break

            batch = task.batch(step)
            with torch.enable_grad():
                with torch.autocast(device.type, torch.bfloat16) if schedule.autocast else contextlib.nullcontext():
                    loss = loss_of(*batch)
                loss.backward()
            norm = nn.utils.clip_grad_norm_(parameters, schedule.clip_norm)
            update(state.optimizers, schedule.rate(step), norm)
            module.zero_grad()
            state.step = step + 1
            log.waiting += [loss.detach(), norm]

            if state.step % schedule.checkpoint_every == 0 or state.step == schedule.steps:
                last_loss = log.write(state.step)
                state.seconds += time.perf_counter() - start
                module.eval()
                score, *_ = processes.gather(task.dev_score())  # All must agree on the best, and on when to stop.
                say(f"{folder.name}, step {state.step}: loss {last_loss:.3f}, dev score {score:.3f}")
                log.scalar("dev/score", score, state.step)
                state.keep_if_best(score)
                state.save()
                if on_checkpoint is not None:
                    on_checkpoint(state, score)
                module.train()
                start = time.perf_counter()
            elif state.step % _LOG_EVERY == 0:
                log.write(state.step)

    if not state.best:
        raise ValueError("no checkpoint had a finite dev score; lower trainer.learning_rate")
    module.eval().load_state_dict(state.best)
    return state.best_score
