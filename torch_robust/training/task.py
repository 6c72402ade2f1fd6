"""What the loop trains, and what an experiment gives the recipe that starts it."""

import abc
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import Any, Protocol, runtime_checkable

from torch import Tensor, nn

from torch_robust._utils.configs import Node
from torch_robust.training.material import Material
from torch_robust.training.schedule import Schedule


class Task(abc.ABC):
    """A module with its batches, its loss and its dev score.

    Args:
        module: Its parameters that require gradients learn, and its state is in every checkpoint.
        identity: All that decides the result besides the schedule. A checkpoint of another identity is not resumed.

    Example:
        >>> class Doubling(Task):
        ...     def batch(self, step):
        ...         return (torch.randn(8, 1, generator=torch.Generator().manual_seed(step)),)
        ...
        ...     def loss(self, inputs):
        ...         return (self.module(inputs) - 2 * inputs).square().mean()
        ...
        ...     def dev_score(self):
        ...         return -float(self.loss(torch.ones(1, 1)))
    """

    loss: Callable[..., Tensor]
    """A method that makes a scalar of a batch. Gradients are averaged over the processes."""
    rates: Mapping[nn.Module, float] = MappingProxyType({})
    """Parts of the module with a peak learning rate of their own."""
    patience: int | None = None
    """Training stops when so many checkpoints in a row have not beaten the best one."""

    def __init__(self, module: nn.Module, identity: object) -> None:
        self.module = module
        self.identity = identity

    @abc.abstractmethod
    def batch(self, step: int) -> tuple[Any, ...]:
        """This process's arguments of ``loss``, on the device. They must depend on the step alone."""

    @abc.abstractmethod
    def dev_score(self) -> float:
        """Higher is better."""


@dataclass(frozen=True)
class Run:
    """The keys that all experiments have."""

    schedule: Schedule
    output_dir: Path
    device: str
    simulation: Node
    seed: int = 0
    workers: int = 0
    material: Callable[[], Material] | None = None
    """Loads the corpus of ``data``, if the experiment has one."""

    def loaded_material(self) -> Material:
        if self.material is None:
            raise ValueError("this task needs a corpus; add data=NAME")
        return self.material()


@runtime_checkable
class Recipe(Protocol):
    """What a config's ``_target_`` names: a dataclass of its keys, which trains its tasks and stores the result."""

    def run(self, run: Run) -> object: ...
