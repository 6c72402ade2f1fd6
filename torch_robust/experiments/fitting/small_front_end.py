"""Training the ``small`` front end."""

import dataclasses
from pathlib import Path

import torch
from torch import Tensor, nn

from torch_robust._utils import processes
from torch_robust._utils.padding import valid_steps
from torch_robust.data.audio import resample
from torch_robust.data.batches import Batch
from torch_robust.data.mixing import active_span, pick, uniform
from torch_robust.data.noises import random_equalizer
from torch_robust.experiments.building import call
from torch_robust.experiments.feeding.augmentation import NoisyBatches
from torch_robust.experiments.loading import front_end_of, load_corpus, material_of
from torch_robust.experiments.schema import Config, SmallRecipe
from torch_robust.frontends.robust import RobustFrontEnd, small_front_end
from torch_robust.training.fitter import Fitter
from torch_robust.training.loop import optimize
from torch_robust.training.losses.log_mel import clean_loss, noise_loss

_LONGEST_SECONDS = 3


class _Objective(nn.Module):
    def __init__(self, module: RobustFrontEnd, noise_weight: float) -> None:
        super().__init__()
        self.module = module
        self.noise_weight = noise_weight

    def losses(self, batch: Batch, noise_weight: float) -> Tensor:
        """Each utterance's mean loss."""
        noisy, lengths = batch.features
        noise = self.module.noise_estimator(noisy, lengths)
        cleaned = self.module.cleaner(noisy, noise, lengths=lengths).mean
        losses = clean_loss(cleaned, batch) + noise_weight * noise_loss(noise, batch)
        return (losses * valid_steps(noisy, lengths)).sum(1) / lengths.clamp_min(1)

    def forward(self, batch: Batch) -> Tensor:
        return self.losses(batch, self.noise_weight).mean()


def _another_recording(speech: Tensor, sample_rate: int, generator: torch.Generator) -> Tensor:
    """Another voice, microphone and cut, often with no silence at either end."""
    if pick(2, generator):
        speech = speech[slice(*active_span(speech, sample_rate))]
    start = pick(max(1, len(speech) - _LONGEST_SECONDS * sample_rate), generator)
    speech = speech[start : start + _LONGEST_SECONDS * sample_rate]
    speech = resample(speech - speech.mean(), 20, 17 + pick(7, generator))
    return 10 ** uniform(-2, -1, generator) * random_equalizer(speech, sample_rate, (-2.5, 2.5), generator, ripple=4)


@torch.no_grad()
def train_small(config: Config, recipe: SmallRecipe) -> Path:
    """Fit the prior to clean speech, then train it and the noise network through the layer."""
    rate = config.data.sample_rate
    torch.manual_seed(config.seed)
    module = call(small_front_end, recipe.sizes, "pretraining.sizes", {"front_end": front_end_of(config)})
    objective = _Objective(module.to(config.device), recipe.noise_weight)
    material = material_of(load_corpus(config), module.front_end, config)
    fitter = Fitter(material, config.output_dir)
    identity = fitter.identity(module), recipe

    fitter.fit_to_clean(module)

    def dev_score() -> float:
        parts = processes.gather(fitter.tuning.map(lambda batch: objective.losses(batch, 0.0).tolist()))
        return -sum(sum(part) for part in parts) / sum(len(part) for part in parts)

    batches = NoisyBatches(material, config.trainer.batch_size, "varied", recipe.snrs, _another_recording)
    checkpoints = config.output_dir / "training" / str(rate)
    optimize(objective, lambda step: (batches(step),), dev_score, config.trainer, checkpoints, identity)
    record = {
        "seed": config.seed,
        "trainer": dataclasses.asdict(config.trainer),
        "pretraining": dataclasses.asdict(recipe),
        "dev_squared_error": -dev_score(),
    }
    folder = config.output_dir / str(rate)
    if processes.rank() == 0:
        module.training_runs = [record]
        module.save(folder)
    return folder
