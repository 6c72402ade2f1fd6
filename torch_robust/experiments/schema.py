"""The keys of the configs, as types. The files in ``configs`` give their defaults and say what they mean."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from torch_robust._utils import checks
from torch_robust.training.material import Data
from torch_robust.training.schedule import Schedule

NOISE_KINDS = "none", "recorded", "varied", "general"

Node = dict[str, Any]
"""A ``_target_`` with its arguments. That class or function checks them when ``build`` calls it."""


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
class SmallRecipe:
    """The ``pretraining`` keys of ``experiment=pretrained``."""

    sizes: dict[str, int]
    snrs: list[float]
    noise_weight: float

    def __post_init__(self) -> None:
        checks.number("noise_weight", self.noise_weight, minimum=0)


@dataclass(frozen=True)
class PerceptualLoss:
    """Two distances between the cleaned and the clean clip: in a Whisper encoder's features, and in PESQ's model."""

    recognizer: str
    encoder_weight: float
    pesq_weight: float = 0.0
    first_step: int = 0

    def __post_init__(self) -> None:
        checks.number("encoder_weight", self.encoder_weight, above=0)
        checks.number("pesq_weight", self.pesq_weight, minimum=0)


@dataclass(frozen=True)
class SpectralRecipe:
    """The ``pretraining`` keys of ``experiment=general`` and ``experiment=live``."""

    architecture: dict[str, Any]
    dry: float | None
    start_from: str | None
    spectra: bool
    feature_steps: int
    compile: bool
    scenes: str = "close"
    perceptual_loss: PerceptualLoss | None = None
    scene_clip_norm: float | None = None

    def __post_init__(self) -> None:
        checks.choice("scenes", self.scenes, ("close", "rooms"))
        checks.integer("feature_steps", self.feature_steps, 0)
        if self.scene_clip_norm is not None:
            checks.number("scene_clip_norm", self.scene_clip_norm, above=0)


@dataclass(frozen=True)
class Adaptation:
    """The ``adaptation`` keys. All but the last are arguments of ``adapt``."""

    model: str | None
    noise: str | None
    recordings: str | None
    speech: str | None
    recognizer: str | None
    language: str | None
    perceptual_loss: PerceptualLoss | None = None

    def __post_init__(self) -> None:
        if self.noise is None and self.recordings is None:
            raise ValueError("noise or recordings must be given, or there is nothing to adapt to")
        if self.recognizer is not None and self.recordings is None:
            raise ValueError("recognizer needs recordings, as a manifest with transcripts; give one, or no recogniser")


@dataclass(frozen=True)
class JointTraining:
    """The ``joint`` keys."""

    recognizer: str
    language: str | None
    tuned: str
    front_end: str | None
    front_end_rate: float
    targets: str
    noise: str
    snrs: list[float]
    rooms: float

    def __post_init__(self) -> None:
        checks.choice("tuned", self.tuned, ("encoder", "all", "nothing"))
        checks.number("front_end_rate", self.front_end_rate, minimum=0)
        checks.choice("targets", self.targets, ("distilled", "transcripts"))
        checks.choice("noise", self.noise, NOISE_KINDS)
        checks.number("rooms", self.rooms, minimum=0, maximum=1)
        if not self.snrs:
            raise ValueError("snrs must hold at least one number")
        if self.tuned == "nothing" and (self.front_end is None or not self.front_end_rate):
            raise ValueError("tuned=nothing needs a front_end and a front_end_rate, or nothing would learn")


@dataclass(frozen=True)
class Config:
    name: str
    output_dir: Path
    model_dir: Path | None
    seed: int
    device: str
    data: Data
    front_end: dict[str, Any]
    method: dict[str, Node]
    # Methods read these five by interpolation.
    noise_estimator: Node
    prior: PriorSize
    recognizer: RecognizerSize
    network: Network
    trainer: Schedule
    penalties: list[float]
    split: str
    sets: list[str]
    snrs: list[float]
    comparisons: list[list[str]]
    summary_only: bool
    pretraining: SmallRecipe | SpectralRecipe | None
    stretches: int = 1
    workers: int = 0
    baseline: str | None = None
    adaptation: Adaptation | None = None
    joint: JointTraining | None = None
    stages: dict[str, Stage] = field(default_factory=dict)

    def __post_init__(self) -> None:
        checks.integer("workers", self.workers, 0)
        checks.integer("stretches", self.stretches)
        checks.integer("seed", self.seed, 0)
        checks.choice("split", self.split, ("test", "dev"))
        for name in self.sets:
            checks.choice("each of sets", name, self.data.sets)
        for name in ("snrs", "penalties"):
            if not getattr(self, name):
                raise ValueError(f"{name} must hold at least one number")
        for pair in self.comparisons:
            if len(pair) != 2:
                raise ValueError(f"each of comparisons must be a pair, [method,baseline]; got {pair}")
