"""The recipe of a spectral front end, such as ``general-v2``."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from pydantic import PositiveFloat, PositiveInt

from torch_robust._utils import checks, processes
from torch_robust._utils.building import call
from torch_robust._utils.configs import Node, packaged
from torch_robust._utils.console import say
from torch_robust.data.read_speech import RATE
from torch_robust.features.mel import MelFrontEnd
from torch_robust.frontends.base import dry_share
from torch_robust.frontends.spectral import SpectralFrontEnd, start_from
from torch_robust.simulation.composing import placeholders
from torch_robust.simulation.draws import seeds_of
from torch_robust.simulation.library import Library
from torch_robust.training.checkpoints import Checkpoint
from torch_robust.training.loop import train
from torch_robust.training.losses.perceptual import PerceptualDistance, PerceptualLoss
from torch_robust.training.losses.scenes import SceneLoss
from torch_robust.training.scenes import IN_PLAIN_NOISE, Scenes, SceneSimulator, TrainingScenes
from torch_robust.training.schedule import Schedule
from torch_robust.training.sounds.pool import ROLES, Pool, Role
from torch_robust.training.sounds.sets import Listed, SoundSet, listed, split
from torch_robust.training.task import Run, Task
from torch_robust.training.tasks.spectra import FeatureTask, SpectraTask

Lists = dict[str, list[Listed]]

_NYQUIST_HZ = (8000, 8000, 0.82), (4000, 4000, 0.14), (4000, 8000, 0.04)
_DEV_SHARE = 0.1  # Of the hours in memory.
_DEV_BATCH = 8
_FEATURE_RATE = 0.01
# A change of speed or a codec empties bands of the target, whose log mel would inflate the calibrated variance.
_AS_RECORDED = {"speech": Role("speech", 1), "noises": Role("noise", 0.5)}


def _train_part(
    part: str, task: Task, module: SpectralFrontEnd, schedule: Schedule, run: Run, identity: object
) -> None:
    """Train, and add the run to the module's record. Each checkpoint also leaves a model that can be used."""
    earlier = list(module.training_runs)
    folder = run.output_dir / "training" / part

    def record(score: float, **progress: float) -> None:
        settings = {"part": part, "seed": run.seed, "trainer": dataclasses.asdict(schedule), "dev_loss": -score}
        module.training_runs = [*earlier, settings | progress]

    def snapshot(checkpoint: Checkpoint, score: float) -> None:
        if processes.rank() == 0 and math.isfinite(score):
            record(score, steps_done=checkpoint.step, seconds=round(checkpoint.seconds))
            module.save(folder / f"step-{checkpoint.step:06}")

    # Random first weights may round differently on another machine, so only those of a stored model count.
    task.identity = identity, run.seed, len(earlier), module.state_dict() if earlier else None
    record(train(task, schedule, folder, snapshot))


@dataclass(frozen=True)
class FrontEndRecipe:
    """The ``pretraining`` keys, which ``experiment/general.yaml`` and ``sounds/own.yaml`` explain."""

    architecture: dict[str, Any]
    dry: float | None
    start_from: str | None
    spectra: bool
    feature_steps: int
    scenes: Literal["close", "rooms"] | None
    perceptual_loss: PerceptualLoss | None
    scene_clip_norm: PositiveFloat | None
    compile: bool
    speech: list[SoundSet]
    quiet_speech: list[SoundSet] | None
    noises: list[SoundSet]
    music: list[SoundSet] | None
    rooms: list[SoundSet]
    dev: dict[str, list[SoundSet]]
    dev_scenes: PositiveInt
    hours: PositiveFloat
    turn_steps: PositiveInt

    def __post_init__(self) -> None:
        checks.keys("dev", self.dev, ROLES)
        if any(sounds.path is None for sounds in self.speech):
            raise ValueError("speech must name its recordings, with a path in each entry")

    def _sets(self, simulation: Node) -> dict[str, list[SoundSet]]:
        """Those that the simulation needs. It is checked here, before any is fetched or read."""
        sets = {
            "speech": self.speech,
            "quiet_speech": self.quiet_speech or self.speech,
            "singing": [sounds for sounds in self.speech if sounds.into == "sung"] or [SoundSet(into="sung")],
            "noises": self.noises,
            "music": self.music or self.noises,
            "whines": [SoundSet("narrowband")],
            "rooms": self.rooms,
        }
        stand_in = Library.prepared([[torch.ones(1)]], [1], RATE)
        SceneSimulator(simulation, dict.fromkeys(sets, stand_in), _NYQUIST_HZ, "cpu")
        needed = {"speech", "noises", *placeholders(simulation)}
        if empty := [name for name in sets if name in needed and not sets[name]]:
            raise ValueError(f"pretraining.{empty[0]} is empty; give at least one folder, file or manifest")
        return {name: sets[name] for name in sets if name in needed}

    def _lists(self, sets: Mapping[str, Sequence[SoundSet]]) -> tuple[Lists, Lists]:
        """For training and for dev."""
        training: Lists = {}
        dev: Lists = {}
        for name, entries in sets.items():
            training[name] = listed(f"pretraining.{name}", entries)
            if self.dev.get(name):
                dev[name] = listed(f"pretraining.dev.{name}", self.dev[name])
            else:
                training[name], dev[name] = split(training[name])
        return training, dev

    def _dev_scenes(self, lists: Lists, simulation: Node, run: Run, roles: Mapping[str, Role]) -> list[Scenes]:
        sounds = Pool(lists, _DEV_SHARE * self.hours, "dev", roles=roles).libraries(0)
        simulator = SceneSimulator(simulation, sounds, _NYQUIST_HZ, run.device)
        return simulator(seeds_of("dev", range(self.dev_scenes))).split(_DEV_BATCH)

    @torch.no_grad()
    def run(self, run: Run) -> None:
        torch.manual_seed(run.seed)
        module = call(SpectralFrontEnd, self.architecture, "pretraining.architecture", {"front_end": MelFrontEnd(RATE)})
        if self.start_from is not None:
            source = start_from(self.start_from, module, "pretraining.architecture")
            module.dry = source.dry
            module.cleaner.variance_scale = source.cleaner.variance_scale
            module.training_runs = source.training_runs
        module.dry = dry_share(module, self.dry)
        module.to(run.device)
        if not self.feature_steps:
            say("warning: with feature_steps=0, only the model's waveforms are of use, not its log mel features")
        simulation = run.simulation if self.scenes is None else packaged("simulation", self.scenes)
        sets = self._sets(simulation)
        items = run.schedule.items()
        perceptual = None
        if self.spectra and self.perceptual_loss is not None:
            perceptual = PerceptualDistance(self.perceptual_loss, run.device)

        lists, dev_lists = self._lists(sets)
        dev = self._dev_scenes(dev_lists, simulation, run, ROLES)
        identity = simulation, sets, self.dev, self.dev_scenes, self.hours, self.turn_steps

        def scenes() -> TrainingScenes:
            key = run.seed, len(module.training_runs)  # Counting the earlier runs gives each run scenes of its own.
            pool = Pool(lists, self.hours, key, run.workers)
            return TrainingScenes(pool, self.turn_steps, simulation, _NYQUIST_HZ, items, run.device)

        if self.spectra:
            loss = SceneLoss(module.spectral, perceptual, self.scene_clip_norm, self.compile)
            _train_part("spectra", SpectraTask(loss, scenes(), dev), module, run.schedule, run, identity)
        if self.feature_steps:
            task = FeatureTask(module, scenes(), dev)
            schedule = dataclasses.replace(
                run.schedule, steps=self.feature_steps, learning_rate=_FEATURE_RATE, decay_steps=None
            )
            _train_part("features", task, module, schedule, run, identity)
            unseen_noise = {"speech": lists["speech"][:1], "noises": dev_lists["noises"]}
            task.calibrate(self._dev_scenes(unseen_noise, IN_PLAIN_NOISE, run, _AS_RECORDED))

        folder = run.output_dir / "model"
        processes.from_first(lambda: module.save(folder))
        say(f"The front end is in {folder}")
