"""The recipe of the ``small`` front end."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Annotated

import torch
from pydantic import Field, NonNegativeFloat
from torch import Tensor

from torch_robust._utils import processes
from torch_robust._utils.building import call
from torch_robust._utils.console import say
from torch_robust._utils.padding import valid_steps
from torch_robust.data.batches import Batch
from torch_robust.data.mixing import active_span, excerpt, pick
from torch_robust.data.noises import at_unit_power
from torch_robust.frontends.robust import RobustFrontEnd, small_front_end
from torch_robust.training.fitter import Fitter
from torch_robust.training.loop import train
from torch_robust.training.losses.log_mel import clean_loss, noise_loss
from torch_robust.training.task import Run, Task
from torch_robust.training.utterances import NoisyBatches

_LONGEST_SECONDS = 3


def _another_cut(sample_rate: int, speech: Tensor, generator: torch.Generator) -> Tensor:
    """At unit power, and often with no silence at either end."""
    if pick(2, generator):
        speech = speech[slice(*active_span(speech, sample_rate))]
    speech = excerpt(speech, min(len(speech), _LONGEST_SECONDS * sample_rate), generator)
    return at_unit_power(speech - speech.mean())


class SmallTask(Task):
    def __init__(self, front_end: RobustFrontEnd, fitter: Fitter, recipe: "SmallRecipe", size: int) -> None:
        material = fitter.material
        super().__init__(front_end, (fitter.identity(front_end), recipe, material.simulation))
        self.front_end = front_end
        self.fitter = fitter
        self.noise_weight = recipe.noise_weight
        simulator = material.simulator("varied", snr_db=[min(recipe.snrs), max(recipe.snrs)])
        self.batches = NoisyBatches(material, size, simulator, functools.partial(_another_cut, material.sample_rate))

    def _losses(self, batch: Batch, noise_weight: float) -> Tensor:
        """Each utterance's mean loss."""
        noisy, lengths = batch.features
        noise = self.front_end.noise_estimator(noisy, lengths)
        cleaned = self.front_end.cleaner(noisy, noise, lengths=lengths).mean
        losses = clean_loss(cleaned, batch) + noise_weight * noise_loss(noise, batch)
        return (losses * valid_steps(noisy, lengths)).sum(1) / lengths.clamp_min(1)

    def batch(self, step: int) -> tuple[Batch]:
        return (self.batches(step),)

    def loss(self, batch: Batch) -> Tensor:
        return self._losses(batch, self.noise_weight).mean()

    def dev_score(self) -> float:
        parts = processes.gather(self.fitter.tuning.map(lambda batch: self._losses(batch, 0.0).tolist()))
        return -sum(sum(part) for part in parts) / sum(len(part) for part in parts)


@dataclass(frozen=True)
class SmallRecipe:
    """The ``pretraining`` keys of ``experiment=pretrained``."""

    sizes: dict[str, int]
    snrs: Annotated[list[float], Field(min_length=1)]
    noise_weight: NonNegativeFloat

    @torch.no_grad()
    def run(self, run: Run) -> None:
        """Fit the prior to clean speech, then train it and the noise network through the layer."""
        material = run.loaded_material()
        torch.manual_seed(run.seed)
        module = call(small_front_end, self.sizes, "pretraining.sizes", {"front_end": material.front_end})
        fitter = Fitter(material, run.output_dir)
        task = SmallTask(module.to(run.device), fitter, self, run.schedule.batch_size)
        fitter.fit_to_clean(module)
        score = train(task, run.schedule, run.output_dir / "training" / str(material.sample_rate))
        settings = {"trainer": dataclasses.asdict(run.schedule), "pretraining": dataclasses.asdict(self)}
        module.training_runs = [{"seed": run.seed, **settings, "dev_squared_error": -score}]
        folder = run.output_dir / str(material.sample_rate)
        processes.from_first(lambda: module.save(folder))
        say(f"The front end is in {folder}")
