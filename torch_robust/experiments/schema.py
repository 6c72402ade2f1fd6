"""The keys of the configs, as types. The files in ``configs`` give their defaults and say what they mean."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic

from torch_robust._utils import checks
from torch_robust._utils.configs import Node
from torch_robust.training.material import NOISE_KINDS, Data
from torch_robust.training.schedule import Schedule

_Numbers = Annotated[list[int | float], pydantic.Field(min_length=1)]  # So that 20 dB is not reported as 20.0.


@dataclass(frozen=True)
class PriorSize:
    components: int


@dataclass(frozen=True)
class RecognizerSize:
    states: int
    gaussians: int
    pretrained: dict[str, Any] | None = None
    """The keywords of a ``PretrainedSystem``, which then takes the place of the HMMs."""


@dataclass(frozen=True)
class Network:
    width: int
    layers: int
    noise: str
    components: int


@dataclass(frozen=True)
class Stage:
    """Training that comes before that of ``trainer``, and differs from it in these keys."""

    steps: int
    learning_rate: float
    noise: str

    def __post_init__(self) -> None:
        self.schedule(Schedule())
        checks.choice("noise", self.noise, NOISE_KINDS)

    def schedule(self, trainer: Schedule) -> Schedule:
        return replace(trainer, steps=self.steps, learning_rate=self.learning_rate)


@dataclass(frozen=True)
class Job:
    """The keys of every experiment."""

    name: str
    output_dir: Path
    model_dir: Path | None
    seed: int
    device: str
    workers: int
    trainer: Schedule
    simulation: Node
    task: Any
    """The ``Recipe`` that ``train`` runs, or None to fit the methods."""


@dataclass(frozen=True)
class Config(Job):
    """Those of an experiment with a corpus."""

    data: Data
    front_end: dict[str, Any]
    # Methods read these four by interpolation.
    noise_estimator: Node
    prior: PriorSize
    recognizer: RecognizerSize
    network: Network
    penalties: _Numbers
    split: Literal["test", "dev"]
    sets: list[str]
    snrs: _Numbers
    comparisons: list[list[str]]
    summary_only: bool
    stretches: pydantic.PositiveInt
    baseline: str | None
    stages: dict[str, Stage]
    method: dict[str, Node] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in self.sets:
            checks.choice("each of sets", name, self.data.sets)
        for pair in self.comparisons:
            if len(pair) != 2:
                raise ValueError(f"each of comparisons must be a pair, [method,baseline]; got {pair}")
