"""Training the ``small`` front end."""

from pathlib import Path

import torch
from torch import Tensor, nn

from torch_robust._utils import checks, processes
from torch_robust._utils.padding import valid_steps
from torch_robust.data.audio import resample
from torch_robust.data.mixing import active_span, pick, uniform
from torch_robust.data.noises import random_equalizer
from torch_robust.environment.level import SpeechLevel
from torch_robust.experiments.config import Config
from torch_robust.experiments.feeding.augmentation import NoisyBatches, clean_loss, noise_loss
from torch_robust.experiments.feeding.conditions import Batch
from torch_robust.experiments.feeding.material import Material
from torch_robust.experiments.fitting import methods as training
from torch_robust.experiments.fitting.gradient_loop import Schedule, optimize
from torch_robust.frontend import RobustFrontEnd, save_front_end, small_front_end

_LONGEST_SECONDS = 3


class _Objective(nn.Module):
    def __init__(self, module: RobustFrontEnd, noise_weight: float) -> None:
        super().__init__()
        self.module, self.noise_weight = (
            module,
            checks.number("pretraining.noise_weight", noise_weight, minimum=0),
        )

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
def pretrain(config: Config) -> Path:
    """Fit the prior to clean speech, then train it and the noise network through the layer."""
    settings, rate = config["pretraining"], config["data"]["sample_rate"]
    torch.manual_seed(config["seed"])
    module = small_front_end(training.front_end_of(config), **settings["sizes"]).to(config["device"])
    objective, schedule = _Objective(module, settings["noise_weight"]), Schedule(**config["trainer"])
    material = Material(training.load_corpus(config), module.front_end, config)
    level = SpeechLevel().to(config["device"]).fit(material.clean)
    material.fit_to_clean(module.cleaner, [frames - level(frames[None]) for frames in material.clean])
    batches = NoisyBatches(
        material,
        schedule.batch_size,
        "varied",
        settings["snrs"],
        lambda speech, chance: _another_recording(speech, rate, chance),
    )

    def dev_score() -> float:
        parts = processes.gather(material.tuning.map(lambda batch: objective.losses(batch, 0.0).tolist()))
        return -sum(map(sum, parts)) / sum(map(len, parts))

    folder = Path(config["output_dir"])
    identity = material.identity(module), settings
    optimize(
        objective,
        lambda step: (batches(step),),
        dev_score,
        schedule,
        folder / "training" / str(rate),
        identity,
    )
    record = {
        "seed": config["seed"],
        "trainer": config["trainer"],
        "pretraining": settings,
        "dev_squared_error": -dev_score(),
    }
    if processes.rank() == 0:
        save_front_end(module, settings["sizes"], record, folder / str(rate))
    return folder / str(rate)
