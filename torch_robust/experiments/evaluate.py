"""The ``evaluate`` command."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path

import pydantic

from torch_robust._utils import checks, processes
from torch_robust._utils.console import say
from torch_robust._utils.files import write_json
from torch_robust.data.corpora import Corpus, Utterance, words_of
from torch_robust.evaluation.conditions import CLEAN
from torch_robust.evaluation.experiment import report, tables
from torch_robust.evaluation.experiment.decoding import Decodings, decode
from torch_robust.evaluation.experiment.summary import ExperimentResults, Summary
from torch_robust.evaluation.markup import print_tables
from torch_robust.evaluation.text import unit_of
from torch_robust.experiments import loading, methods
from torch_robust.experiments.config import method_summaries
from torch_robust.experiments.examples import examples_of, illustrate
from torch_robust.experiments.model import Model
from torch_robust.experiments.schema import Config, Job
from torch_robust.experiments.systems.base import System
from torch_robust.experiments.systems.pretrained import PretrainedSystem

_MODEL_KEYS = "method", "recognizer", "prior", "noise_estimator", "trainer", "stages", "network"


def _stored(folder: Path, config: Config, overrides: Sequence[str]) -> tuple[Model, dict[str, System]]:
    """A model's methods, with their stored settings: those that ``method=`` names, or else all."""
    model = Model.load(folder)
    model.require_front_end(loading.front_end_of(config))
    model.front_end.to(config.device)
    keys = [override.lstrip("+~").split("=")[0] for override in overrides]
    systems = {name: model.system(name) for name in (config.method if "method" in keys else model.methods)}
    if any(key.split(".")[0] == "simulation" for key in keys):
        raise ValueError(
            "simulation is for training; leave out model_dir, or choose the test's noise with sets and snrs"
        )
    if changes := [key for key in keys if key != "method" and key.split(".")[0] in _MODEL_KEYS]:
        for name in systems.keys() & config.method.keys():
            if not methods.is_stored_as(config.method[name], model.methods[name]):
                raise ValueError(
                    f"{changes[0]} cannot change the stored method {name}; leave out model_dir to train it anew"
                )
    return model, systems


def _frozen(config: Config, corpus: Corpus, scored: Sequence[Utterance]) -> tuple[Model, dict[str, System]]:
    """Methods that need no training speech. Without dev speech they are not tuned either, and nothing is stored."""
    model = Model(loading.front_end_of(config), ["word"])
    systems = methods.build_systems(config, model)
    for name, system in systems.items():
        if not (isinstance(system, PretrainedSystem) and system.is_frozen):
            raise ValueError(
                f"{name} must be trained, so add data.corpus.train=MANIFEST; only a pretrained recogniser behind "
                "packaged front ends needs none, as with recognizer=whisper_tiny method=[none,general-v2]"
            )
        if not corpus.dev:
            system.settle(scored, config.data.sample_rate)
    return methods.train(config, corpus) if corpus.dev else (model, systems)


def _baseline(config: Config, names: Sequence[str]) -> str:
    if config.baseline is not None:
        return checks.choice("baseline", config.baseline, names)
    return next(name for name in ("cmn", "none", *names) if name in names)


def _describe(utterances: Sequence[Utterance], model: Model, systems: Mapping[str, System]) -> None:
    if not (words := words_of(utterances)):
        raise ValueError("the transcripts hold no words, so there is no WER to measure")
    known = set(model.vocabulary)
    say(f"Scoring {len(utterances)} utterances with {len(words)} {unit_of([words])}s")
    unseen = [word for word in words if word not in known]
    if unseen and not all(system.open_vocabulary for system in systems.values()):
        examples = ", ".join(map(repr, sorted(set(unseen))[:5]))
        say(f"warning: {len(unseen)} of them were never trained and must count as errors, such as {examples}")


def _results(config: Config, model: Model, systems: Mapping[str, System], decodings: Decodings) -> ExperimentResults:
    words = words_of(decodings.utterances)
    unit = unit_of([words])
    summary = Summary(decodings, unit == "word" and any(system.open_vocabulary for system in systems.values()))
    scored = {}
    for name, system in systems.items():
        dev_accuracy = model.methods[name].dev_accuracy if name in model.methods else None
        penalty = None if system.words is None else float(system.words.insertion_penalty)
        scored[name] = summary.method(name, system.oracle, dev_accuracy, penalty)
    baseline = _baseline(config, list(systems))
    pairs = [*map(tuple, config.comparisons), *((name, baseline) for name in systems if name != baseline)]
    present = [pair for pair in dict.fromkeys(pairs) if set(pair) <= systems.keys()]
    keys = config.sets or [CLEAN]
    return ExperimentResults(
        name=config.name,
        split=config.split,
        seed=config.seed,
        sets=config.sets,
        snrs=config.snrs,
        note=config.data.note,
        utterances=len(decodings.utterances),
        words=len(words),
        methods=scored,
        comparisons=[summary.comparison(name, other, key) for (name, other), key in itertools.product(present, keys)],
        stretches=config.stretches,
        unit=unit,
    )


def evaluate(config: Job, overrides: Sequence[str] = ()) -> ExperimentResults:
    if config.task is not None or not isinstance(config, Config):
        raise ValueError("this experiment has no methods to score; run it with train")
    methods.check(config)
    with processes.reserving(config.output_dir):
        return _evaluate(config, overrides)


def _evaluate(config: Config, overrides: Sequence[str]) -> ExperimentResults:
    stored = None if config.model_dir is None else _stored(config.model_dir, config, overrides)
    baseline = _baseline(config, list(config.method if stored is None else stored[1]))
    can_train = not loading.lacks_training_data(config)
    corpus = loading.load_corpus(config) if can_train else loading.corpus_without_training(config)
    conditions = loading.conditions_of(config)
    utterances = loading.scored_utterances(config, corpus)
    model, systems = stored or (methods.train(config, corpus) if can_train else _frozen(config, corpus, utterances))
    as_scored = next(iter(systems.values())).as_scored
    utterances = [utterance._replace(words=as_scored(utterance.words)) for utterance in utterances]
    _describe(utterances, model, systems)
    front_end = model.front_end
    decodings = decode({name: system.transcribe for name, system in systems.items()}, front_end, utterances, conditions)
    results = _results(config, model, systems, decodings)
    if processes.rank() == 0:
        folder = config.output_dir
        detailed = systems if config.sets and not config.summary_only else ()
        by_noise = [tables.noise_by_snr(results, name, decodings) for name in detailed]
        print_tables(by_noise + tables.summary_tables(results), results.note)
        write_json(folder / "config.json", pydantic.TypeAdapter(Config).dump_python(config, mode="json"))
        report.write_results(folder, results, decodings)
        illustrate(front_end, systems, decodings, folder / "pictures")
        examples = examples_of(front_end, systems, decodings, results)
        report.write_page(folder / "report.html", results, baseline, decodings, examples, method_summaries())
        kept = f", the model in {model.folder}" if model.methods else ""
        say(f"Results are in {folder}{kept}. Open {folder / 'report.html'} in a browser")
    return results
