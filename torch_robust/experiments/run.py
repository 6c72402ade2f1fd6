"""The ``train`` and ``evaluate`` commands."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import torch

from torch_robust._utils import processes
from torch_robust._utils.console import say
from torch_robust._utils.files import write_json
from torch_robust.data.corpora import Utterance, words_of
from torch_robust.experiments.adapting.run import run_adaptation
from torch_robust.experiments.config import as_json
from torch_robust.experiments.feeding.batches import Batch
from torch_robust.experiments.feeding.conditions import Condition, conditions_of
from torch_robust.experiments.feeding.material import front_end_of, load_corpus, scored_utterances
from torch_robust.experiments.fitting import methods
from torch_robust.experiments.fitting.joint import train_jointly
from torch_robust.experiments.fitting.small_front_end import train_small
from torch_robust.experiments.fitting.spectral_front_end import train_spectral
from torch_robust.experiments.model import Model
from torch_robust.experiments.schema import Config, SmallRecipe, SpectralRecipe
from torch_robust.experiments.scoring import decoding, report, tables
from torch_robust.experiments.scoring.examples import examples_of, telling_conditions
from torch_robust.experiments.scoring.page import write_page
from torch_robust.experiments.scoring.summary import Results, baseline_of, summarize
from torch_robust.experiments.systems.base import System


def _check_methods(config: Config) -> None:
    """Report a slip in a method's settings before any corpus is read or fetched."""
    methods.build_systems(config, Model(front_end_of(config), ["word"]))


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
            _check_methods(config)
            model, _ = methods.train(config, load_corpus(config))
            say(f"The model is in {model.folder}")


@torch.no_grad()
def _illustrate(
    model: Model,
    systems: Mapping[str, System],
    utterances: Sequence[Utterance],
    conditions: Sequence[Condition],
    folder: Path,
) -> None:
    """Show each system on an utterance of middling length, in the first noise at about 5 dB."""
    condition = conditions[telling_conditions(conditions)[0]]
    utterance = sorted(utterances, key=lambda utterance: len(utterance.waveform))[len(utterances) // 2]
    example = Batch([condition.apply(utterance, model.front_end.sample_rate)], model.front_end)
    for name, system in systems.items():
        system.illustrate(example, folder / f"{name}.png")


def _describe(utterances: Sequence[Utterance], model: Model, systems: Mapping[str, System]) -> None:
    words = words_of(utterances)
    known = set(model.vocabulary)
    say(f"Scoring {len(utterances)} utterances with {len(words)} words")
    unseen = [word for word in words if word not in known]
    if unseen and not all(system.open_vocabulary for system in systems.values()):
        examples = ", ".join(map(repr, sorted(set(unseen))[:5]))
        say(f"warning: {len(unseen)} of them were never trained and must count as errors, such as {examples}")


def evaluate(config: Config, overrides: Sequence[str] = ()) -> Results:
    if config.pretraining or config.adaptation or config.joint:
        raise ValueError("this experiment has no methods to score; run it with train")
    _check_methods(config)
    with processes.reserving(config.output_dir):
        return _evaluate(config, overrides)


def _evaluate(config: Config, overrides: Sequence[str]) -> Results:
    stored = None if config.model_dir is None else decoding.stored_systems(config.model_dir, config, overrides)
    baseline = baseline_of(config, list(config.method if stored is None else stored[1]))
    corpus = load_corpus(config)
    conditions = conditions_of(config)
    utterances = scored_utterances(config, corpus)
    model, systems = stored or methods.train(config, corpus)
    as_scored = next(iter(systems.values())).as_scored
    utterances = [utterance._replace(words=as_scored(utterance.words)) for utterance in utterances]
    _describe(utterances, model, systems)
    rows = decoding.decode(model, systems, utterances, conditions)
    results = summarize(config, model, systems, utterances, conditions, rows)
    if processes.rank() == 0:
        folder = config.output_dir
        tables.print_results(results, conditions, config.summary_only)
        write_json(folder / "config.json", as_json(config))
        report.write_results(folder, results, utterances, conditions, rows)
        _illustrate(model, systems, utterances, conditions, folder / "pictures")
        examples = examples_of(model, systems, utterances, conditions, rows)
        rate = model.front_end.sample_rate
        write_page(folder / "report.html", results, baseline, utterances, conditions, rows, examples, rate)
        say(f"Results are in {folder}, the model in {model.folder}. Open {folder / 'report.html'} in a browser")
    return results
