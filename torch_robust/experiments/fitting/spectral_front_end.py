"""Training the ``general`` and ``live`` front ends: first their spectral cleaner, then the features behind it."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_robust._utils import processes, storage
from torch_robust._utils.console import say
from torch_robust.data.mixing import active_power, uniform
from torch_robust.data.noises import random_equalizer, seeded
from torch_robust.data.read_speech import RATE
from torch_robust.experiments.building import call
from torch_robust.experiments.feeding import scenes
from torch_robust.experiments.feeding.scenes import Scene
from torch_robust.experiments.feeding.sounds import Sounds, training_sounds
from torch_robust.experiments.fitting.gradient_loop import optimize
from torch_robust.experiments.fitting.spectral_losses import mel_loss, spectral_loss
from torch_robust.experiments.schema import Config, Schedule, SpectralRecipe
from torch_robust.features import spectra as stft
from torch_robust.features.mel import MelFrontEnd
from torch_robust.frontends.base import dry_share
from torch_robust.frontends.history import History
from torch_robust.frontends.loading import load_front_end, named_folder
from torch_robust.frontends.mel_cleaner import mel_views
from torch_robust.frontends.networks.convolutional import ConvolutionalNetwork
from torch_robust.frontends.spectral import KIND, SpectralFrontEnd
from torch_robust.frontends.spectral_cleaner import SpectralCleaner

Run = dict[str, Any]
_DEV_BATCH = 8


class _SpectralObjective(nn.Module):
    def __init__(self, cleaner: SpectralCleaner, compiled: bool) -> None:
        super().__init__()
        self.cleaner = cleaner
        # The network is left as it is: on a CPU, compiling makes it slower.
        self.features = torch.compile(self._features, dynamic=False) if compiled else self._features
        self.loss = torch.compile(self._loss, dynamic=False) if compiled else self._loss

    def _history(self) -> History | None:
        return History() if self.cleaner.causal else None

    def _features(self, noisy: Tensor) -> Tensor:
        return self.cleaner.network.input_features(noisy, noisy.new_ones(*noisy.shape[:2], 1), self._history())

    def _loss(self, outputs: Tensor, noisy: Tensor, speech: Tensor) -> Tensor:
        return spectral_loss(self.cleaner.posterior(outputs), noisy, speech).mean()

    def forward(self, batch: Scene) -> Tensor:
        hop = stft.hop_at(RATE)
        mask = stft.framed(torch.ones_like(batch.noisy[:1]), hop)
        hertz = torch.linspace(0, RATE / 2, hop + 1, device=mask.device)
        kept = (hertz <= batch.nyquist[:, None, None, None]).float()
        noisy = stft.analyse(stft.framed(batch.noisy, hop), mask) * kept
        speech = stft.analyse(stft.framed(batch.speech, hop), mask) * kept
        return self.loss(self.cleaner.network(self.features(noisy), None, self._history()), noisy, speech)


class _FeatureObjective(nn.Module):
    """Half of a batch runs at 16 kHz and half at 8. The spectral cleaner stays as it is."""

    def __init__(self, module: SpectralFrontEnd) -> None:
        super().__init__()
        self.cleaner = module.cleaner
        self.spectral = module.spectral.requires_grad_(False)
        self.wide = MelFrontEnd(RATE)
        self.narrow = MelFrontEnd(RATE // 2)

    def forward(self, batch: Scene) -> Tensor:
        pairs = torch.stack([batch.noisy, batch.speech])
        losses = []
        for front_end, half in zip((self.wide, self.narrow), pairs.chunk(2, dim=1), strict=False):
            size = half.shape[-1] * front_end.sample_rate // RATE
            noisy, speech = torch.fft.irfft(torch.fft.rfft(half, norm="forward"), size, norm="forward")
            views, _ = mel_views(noisy, None, front_end, self.spectral)
            losses.append(mel_loss(self.cleaner(views, front_end.centres_hz), front_end(speech).log_mel))
        return torch.cat(losses).mean()


def _with_background(sounds: Sounds, generator: torch.Generator) -> Scene:
    """A scene whose speech has the faint hiss of a good recording, since no log mel can be learnt of silence."""
    scene = scenes.scene(sounds, generator)
    hiss = random_equalizer(torch.randn(scenes.SAMPLES, generator=generator), RATE, (-3, 0), generator, ripple=2)
    hiss *= active_power(scene.speech, RATE) ** 0.5 * 10 ** (-uniform(40, 50, generator) / 20)
    return scene._replace(noisy=scene.noisy + hiss, speech=scene.speech + hiss)


def _start_from(name: str, module: SpectralFrontEnd) -> list[Run]:
    """Give ``module`` the weights of a stored model, and return the runs that made them."""
    folder = named_folder(name, RATE)
    _, tensors = storage.read_model(folder, KIND)
    source = load_front_end(folder)
    network = source.get_submodule("spectral.network")
    if module.causal and not source.causal and isinstance(network, ConvolutionalNetwork):
        network.make_causal()
        tensors = module.state_dict() | source.get_submodule("spectral").state_dict(prefix="spectral.")
    storage.load_weights(module, tensors, folder)
    module.dry = source.dry
    return list(source.training_runs)


def _train_part(
    part: str,
    objective: nn.Module,
    draw: Callable[[torch.Generator], Scene],
    schedule: Schedule,
    earlier: list[Run],
    config: Config,
) -> Run:
    device = config.device
    objective.to(device)
    dev = scenes.dev_scenes()
    if schedule.batch_size % processes.world_size():
        raise ValueError(f"trainer.batch_size must be a multiple of the {processes.world_size()} processes")

    def batch_at(step: int) -> tuple[Scene]:
        items = processes.shard(range(schedule.batch_size))
        # Counting the earlier runs gives each run scenes of its own.
        drawn = [draw(seeded(config.seed, len(earlier), part, step, item)) for item in items]
        return (scenes.stacked(drawn, device),)

    def dev_loss() -> float:
        batches = [scenes.stacked(dev[first : first + _DEV_BATCH], device) for first in range(0, len(dev), _DEV_BATCH)]
        # Called as in training, so that nothing is compiled twice.
        with torch.enable_grad(), torch.autocast(torch.device(device).type, torch.bfloat16, schedule.autocast):
            return sum(float(objective(batch).detach()) for batch in batches) / len(batches)

    identity = config.seed, len(earlier), nn.utils.parameters_to_vector(objective.parameters())
    folder = config.output_dir / "training" / part
    optimize(objective, batch_at, lambda: -dev_loss(), schedule, folder, identity)
    return {"part": part, "seed": config.seed, "trainer": dataclasses.asdict(schedule), "dev_loss": dev_loss()}


@torch.no_grad()
def train_spectral(config: Config, recipe: SpectralRecipe) -> Path:
    schedule = config.trainer
    torch.manual_seed(config.seed)
    module = call(SpectralFrontEnd, recipe.architecture, "pretraining.architecture", {"front_end": MelFrontEnd(RATE)})
    runs = [] if recipe.start_from is None else _start_from(recipe.start_from, module)
    module.dry = dry_share(module, recipe.dry)
    if not recipe.feature_steps:
        say("warning: with feature_steps=0, only the model's waveforms are of use, not its log mel features")

    sounds = training_sounds()
    if recipe.spectra:
        objective = _SpectralObjective(module.spectral, recipe.compile)
        run = _train_part("spectra", objective, functools.partial(scenes.scene, sounds), schedule, runs, config)
        runs.append(run | {"causal": module.spectral.causal})
    if recipe.feature_steps:
        shorter = dataclasses.replace(schedule, steps=recipe.feature_steps, learning_rate=0.01)
        draw = functools.partial(_with_background, sounds)
        runs.append(_train_part("features", _FeatureObjective(module), draw, shorter, runs, config))

    folder = config.output_dir / "model"
    if processes.rank() == 0:
        module.training_runs = runs
        module.save(folder)
    return folder
