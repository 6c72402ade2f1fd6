"""The ``evaluate`` command."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import torch

from torch_robust._utils import processes
from torch_robust._utils.console import say
from torch_robust._utils.files import write_json
from torch_robust.data.batches import Batch
from torch_robust.data.corpora import Utterance, words_of
from torch_robust.evaluation.conditions import Condition
from torch_robust.experiments import methods
from torch_robust.experiments.config import as_json
from torch_robust.experiments.loading import conditions_of, load_corpus, scored_utterances
from torch_robust.experiments.model import Model
from torch_robust.experiments.schema import Config, Job
from torch_robust.experiments.scoring import decoding, report, tables
from torch_robust.experiments.scoring.examples import examples_of, telling_conditions
from torch_robust.experiments.scoring.page import write_page
from torch_robust.experiments.scoring.summary import Results, baseline_of, summarize
from torch_robust.experiments.systems.base import System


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


def evaluate(config: Job, overrides: Sequence[str] = ()) -> Results:
    if config.task is not None or not isinstance(config, Config):
        raise ValueError("this experiment has no methods to score; run it with train")
    methods.check(config)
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
