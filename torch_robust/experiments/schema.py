"""The keys of the configs, as types. The files in ``configs`` give their defaults and say what they mean."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from torch_robust._utils import checks

NOISE_KINDS = "none", "recorded", "varied", "general"
_WARM_UP_STEPS = 200

Node = dict[str, Any]
"""A ``_target_`` with its arguments. That class or function checks them when ``build`` calls it."""


@dataclass(frozen=True)
class NoiseSet:
    noises: list[str]
    handset: bool = False
    trim: str = "none"
    gain_db: float = 0.0

    def __post_init__(self) -> None:
        checks.choice("trim", self.trim, ("none", "start", "both"))


@dataclass(frozen=True)
class Data:
    sample_rate: int
    corpus: Node
    train_noises: list[str]
    extra_noises: list[str]
    tuning: NoiseSet
    tuning_repeats: int
    sets: dict[str, NoiseSet]
    note: str = ""
    scored_corpus: Node | None = None

    def __post_init__(self) -> None:
        checks.integer("tuning_repeats", self.tuning_repeats)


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
