"""The settings of a gradient run, and its learning rate at each step."""

import math
from dataclasses import dataclass, replace

from torch_robust._utils import checks

_WARM_UP_STEPS = 200


@dataclass(frozen=True)
class Schedule:
    """The ``trainer`` keys."""

    steps: int = 1000
    batch_size: int = 16
    learning_rate: float = 0.005
    weight_decay: float = 0.05
    optimizer: str = "muon"
    clip_norm: float = 5.0
    autocast: bool = False
    checkpoint_every: int = 250
    decay_steps: int | None = None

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
