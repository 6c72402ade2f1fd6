"""The settings of a gradient run, and its learning rate at each step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch

from torch_robust._utils import checks, processes
from torch_robust._utils.configs import packaged
from torch_robust._utils.precision import has_bfloat16

_DEFAULTS = packaged("trainer", "default")
_WARM_UP_STEPS = 200


@dataclass(frozen=True)
class Schedule:
    """The ``trainer`` keys, with the defaults that ``configs/trainer/default.yaml`` gives a CPU.

    Args:
        steps, batch_size: The batch is that of all processes together.
        learning_rate: The peak, after a short warm-up.
        decay_steps: The rate falls to zero over so many last steps. With None, it falls throughout.
        optimizer, weight_decay: "muon" or "adamw", for the matrices that a network lists in ``hidden_matrices()``.
        clip_norm: Of the whole gradient.
        autocast: To bfloat16, on a device that has it.
        checkpoint_every: Steps between dev scores and checkpoints.

    Example:
        >>> Schedule(steps=100, learning_rate=0.01).rate(50)
        0.005
    """

    steps: int = _DEFAULTS["steps"]
    batch_size: int = _DEFAULTS["batch_size"]
    learning_rate: float = _DEFAULTS["learning_rate"]
    weight_decay: float = _DEFAULTS["weight_decay"]
    optimizer: str = _DEFAULTS["optimizer"]
    clip_norm: float = _DEFAULTS["clip_norm"]
    autocast: bool = _DEFAULTS["autocast"]
    checkpoint_every: int = _DEFAULTS["checkpoint_every"]
    decay_steps: int | None = _DEFAULTS["decay_steps"]

    def __post_init__(self) -> None:
        for name in ("steps", "batch_size", "checkpoint_every"):
            checks.integer(name, getattr(self, name))
        for name in ("learning_rate", "clip_norm"):
            checks.number(name, getattr(self, name), above=0)
        checks.number("weight_decay", self.weight_decay, minimum=0)
        checks.choice("optimizer", self.optimizer, ("muon", "adamw"))
        checks.flag("autocast", self.autocast)
        if self.decay_steps is not None:
            checks.integer("decay_steps", self.decay_steps)

    def on(self, device: torch.device | str) -> "Schedule":
        """Without autocast where bfloat16 would be emulated."""
        return replace(self, autocast=self.autocast and has_bfloat16(torch.device(device)))

    def items(self) -> Sequence[int]:
        """This process's places in a batch. All get as many, so that the mean of their losses is that of the batch."""
        if self.batch_size % processes.world_size():
            raise ValueError(f"trainer.batch_size must be a multiple of the {processes.world_size()} processes")
        return processes.shard(range(self.batch_size))

    def rate(self, step: int) -> float:
        """A short warm-up, then a straight line to zero. With ``decay_steps``, the peak holds until the last ones."""
        if self.decay_steps is not None:
            return self.learning_rate * min((step + 1) / _WARM_UP_STEPS, 1, (self.steps - step) / self.decay_steps)
        warmth = min((step + 1) / math.ceil(0.05 * self.steps), 1)
        return self.learning_rate * warmth * (1 - step / self.steps)

    def identity(self) -> "Schedule":
        """What a checkpoint must share to be resumed. A run that holds its peak may be made longer, or be moved."""
        if self.decay_steps is None:
            return self
        return replace(self, steps=1, decay_steps=1, autocast=False, checkpoint_every=1)
