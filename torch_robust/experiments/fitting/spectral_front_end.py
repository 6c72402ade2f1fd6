"""Training a spectral front end: first its spectral cleaner, then the features behind it."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from torch_robust._utils import processes, storage
from torch_robust._utils.console import say
from torch_robust.data.mixing import active_power, uniform
from torch_robust.data.noises import random_equalizer, seeded
from torch_robust.data.read_speech import RATE
from torch_robust.experiments.building import call
from torch_robust.experiments.feeding import room_scenes, scenes
from torch_robust.experiments.feeding.scenes import Scene
from torch_robust.experiments.fitting.spectral_objectives import FeatureObjective, SpectralObjective
from torch_robust.experiments.schema import Config, Schedule, SpectralRecipe
from torch_robust.features.mel import MelFrontEnd
from torch_robust.frontends.base import dry_share
from torch_robust.frontends.loading import load_front_end, named_folder
from torch_robust.frontends.networks.convolutional import ConvolutionalNetwork
from torch_robust.frontends.spectral import KIND, SpectralFrontEnd
from torch_robust.training.checkpoints import Checkpoint
from torch_robust.training.loop import batch_items, optimize
from torch_robust.training.sounds import training_sounds
from torch_robust.training.workers import Ahead

Run = dict[str, Any]
_DEV_BATCH = 8


def _with_background(draw: Callable[[torch.Generator], Scene], generator: torch.Generator) -> Scene:
    """A scene whose speech has the faint hiss of a good recording, since no log mel can be learnt of silence."""
    scene = draw(generator)
    hiss = random_equalizer(torch.randn(scenes.SAMPLES, generator=generator), RATE, (-3, 0), generator, ripple=2)
    reference = scene.speech if scene.speech.any() else scene.noisy
    hiss *= active_power(reference, RATE) ** 0.5 * 10 ** (-uniform(40, 50, generator) / 20)
    return scene._replace(noisy=scene.noisy + hiss, speech=scene.speech + hiss)


def _start_from(name: str, module: SpectralFrontEnd) -> list[Run]:
    """Give ``module`` the weights of a stored model, and return the runs that made them."""
    folder = named_folder(name, RATE)
    description, tensors = storage.read_model(folder, KIND)
    source = load_front_end(folder)
    network = source.get_submodule("spectral.network")
    if module.causal and not source.causal and isinstance(network, ConvolutionalNetwork):
        network.make_causal()
        tensors = module.state_dict() | source.get_submodule("spectral").state_dict(prefix="spectral.")
    storage.load_weights(module, tensors, folder)
    module.dry = source.dry
    module.cleaner.variance_scale = description["architecture"].get("variance_scale", 1.0)
    return list(source.training_runs)


class _Material(NamedTuple):
    kind: str
    draw: Callable[[torch.Generator], Scene]
    dev: list[Scene]


def _in_batches(clips: list[Scene], device: str) -> list[Scene]:
    return [scenes.stacked(clips[start : start + _DEV_BATCH], device) for start in range(0, len(clips), _DEV_BATCH)]


def _material(kind: str) -> _Material:
    if kind == "rooms":
        sounds = room_scenes.training_sounds()
        return _Material(kind, functools.partial(room_scenes.scene, sounds), room_scenes.dev_scenes())
    return _Material(kind, functools.partial(scenes.scene, training_sounds()), scenes.dev_scenes())


def _scenes_of(
    draw: Callable[[torch.Generator], Scene], key: tuple[Any, ...], items: Sequence[int], step: int
) -> Scene:
    return scenes.stacked([draw(seeded(*key, step, item)) for item in items], "cpu")


def _train_part(
    part: str, module: SpectralFrontEnd, objective: nn.Module, material: _Material, schedule: Schedule, config: Config
) -> None:
    """Train, and add the run to the module's record. Each checkpoint also leaves a model that can be used."""
    device = config.device
    objective.to(device)
    earlier = list(module.training_runs)
    key = config.seed, len(earlier), part  # Counting the earlier runs gives each run scenes of its own.
    items = batch_items(schedule)
    batches = Ahead(functools.partial(_scenes_of, material.draw, key, items), config.workers)
    folder = config.output_dir / "training" / part

    def batch_at(step: int) -> tuple[Scene, int]:
        return Scene(*(tensor.to(device) for tensor in batches(step))), step

    def dev_loss() -> float:
        parts = _in_batches(material.dev, device)
        # Called as in training, so that nothing is compiled twice.
        with torch.enable_grad(), torch.autocast(torch.device(device).type, torch.bfloat16, schedule.autocast):
            return sum(float(objective(batch, schedule.steps).detach()) for batch in parts) / len(parts)

    def record(loss: float, **progress: float) -> None:
        run = {"part": part, "seed": config.seed, "trainer": dataclasses.asdict(schedule), "dev_loss": loss}
        module.training_runs = [*earlier, run | progress]

    def snapshot(run: Checkpoint, score: float) -> None:
        if processes.rank() == 0 and math.isfinite(score):
            record(-score, steps_done=run.step, seconds=round(run.seconds))
            module.save(folder / f"step-{run.step:06}")

    # Random first weights may round differently on another machine, so only those of a stored model count.
    weights = module.state_dict()
    start = weights if earlier else {name: list(tensor.shape) for name, tensor in weights.items()}
    identity = key, material.kind, start
    optimize(objective, batch_at, lambda: -dev_loss(), schedule, folder, identity, on_checkpoint=snapshot)
    record(dev_loss())


@torch.no_grad()
def train_spectral(config: Config, recipe: SpectralRecipe) -> Path:
    schedule = config.trainer
    torch.manual_seed(config.seed)
    module = call(SpectralFrontEnd, recipe.architecture, "pretraining.architecture", {"front_end": MelFrontEnd(RATE)})
    if recipe.start_from is not None:
        module.training_runs = _start_from(recipe.start_from, module)
    module.dry = dry_share(module, recipe.dry)
    if not recipe.feature_steps:
        say("warning: with feature_steps=0, only the model's waveforms are of use, not its log mel features")

    objective = None
    if recipe.spectra:
        objective = SpectralObjective(module.spectral, recipe.compile, recipe.perceptual_loss, recipe.scene_clip_norm)
    material = _material(recipe.scenes)
    if objective is not None:
        _train_part("spectra", module, objective, material, schedule, config)
    if recipe.feature_steps:
        shorter = dataclasses.replace(schedule, steps=recipe.feature_steps, learning_rate=0.01, decay_steps=None)
        material = material._replace(draw=functools.partial(_with_background, material.draw))
        features = FeatureObjective(module)
        module.cleaner.variance_scale = 1.0
        _train_part("features", module, features, material, shorter, config)
        features.calibrate(_in_batches(scenes.calibration_scenes(), config.device))

    folder = config.output_dir / "model"
    if processes.rank() == 0:
        module.save(folder)
    return folder
