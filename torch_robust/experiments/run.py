"""The ``train`` command."""

import functools
from collections.abc import Sequence

from torch_robust._utils import processes
from torch_robust._utils.console import say
from torch_robust.experiments import methods
from torch_robust.experiments.loading import front_end_of, load_corpus, material_of
from torch_robust.experiments.schema import Config, Job
from torch_robust.training.material import Material
from torch_robust.training.task import Run


def _material(config: Config) -> Material:
    return material_of(load_corpus(config), front_end_of(config), config)


def train(job: Job, overrides: Sequence[str] = ()) -> None:
    if job.model_dir is not None:
        raise ValueError("model_dir is for evaluate; train writes to output_dir")
    with processes.reserving(job.output_dir):
        if job.task is None and isinstance(job, Config):
            methods.check(job)
            model, _ = methods.train(job, load_corpus(job))
            say(f"The model is in {model.folder}")
        else:
            material = functools.partial(_material, job) if isinstance(job, Config) else None
            job.task.run(Run(job.trainer, job.output_dir, job.device, job.simulation, job.seed, job.workers, material))
