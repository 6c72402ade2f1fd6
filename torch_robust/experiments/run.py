"""The ``train`` command."""

from collections.abc import Sequence

from torch_robust._utils import processes
from torch_robust._utils.console import say
from torch_robust.experiments import methods
from torch_robust.experiments.adapting.run import run_adaptation
from torch_robust.experiments.fitting.joint import train_jointly
from torch_robust.experiments.fitting.small_front_end import train_small
from torch_robust.experiments.fitting.spectral_front_end import train_spectral
from torch_robust.experiments.loading import load_corpus
from torch_robust.experiments.schema import Config, SmallRecipe, SpectralRecipe


def train(config: Config, overrides: Sequence[str] = ()) -> None:
    if config.model_dir is not None:
        raise ValueError("model_dir is for evaluate; train writes to output_dir")
    with processes.reserving(config.output_dir):
        if isinstance(config.pretraining, SpectralRecipe):
            say(f"The front end is in {train_spectral(config, config.pretraining)}")
        elif isinstance(config.pretraining, SmallRecipe):
            say(f"The front end is in {train_small(config, config.pretraining)}")
        elif config.adaptation is not None:
            run_adaptation(
                config.adaptation, config.trainer, config.output_dir, config.device, config.seed, config.workers
            )
        elif config.joint is not None:
            train_jointly(config, config.joint)
            flag = "--front-end" if config.joint.tuned == "nothing" else "--recognizer"
            say(f"transcribe and compare take the result as {flag} {config.output_dir}")
        else:
            methods.check(config)
            model, _ = methods.train(config, load_corpus(config))
            say(f"The model is in {model.folder}")
