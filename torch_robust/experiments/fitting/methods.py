"""Fitting the chosen methods, tuning their insertion penalties, and storing them."""

import hashlib
import time
from collections.abc import Sequence
from pathlib import Path

import torch

from torch_robust._utils import processes, storage
from torch_robust._utils.console import say
from torch_robust.data.corpora import Corpus
from torch_robust.experiments.config import Config, build, pinned
from torch_robust.experiments.feeding.material import Material
from torch_robust.experiments.model import Method, Model, stored_name
from torch_robust.experiments.systems.base import System, dev_accuracies
from torch_robust.features.mel import MelFrontEnd


def front_end_of(config: Config) -> MelFrontEnd:
    settings = {
        "_target_": "torch_robust.MelFrontEnd",
        "sample_rate": config["data"]["sample_rate"],
        **config["front_end"],
    }
    return build(settings, "front_end", {}).to(config["device"])


def load_corpus(config: Config) -> Corpus:
    corpus = build(config["data"]["corpus"], "data.corpus", {"sample_rate": config["data"]["sample_rate"]})
    for name, part in corpus._asdict().items():
        if not any(utterance.words for utterance in part):
            raise ValueError(f"the corpus has no {name} utterance with words; check data.corpus")
    return corpus


def vocabulary_of(corpus: Corpus) -> list[str]:
    return sorted({word for utterance in corpus.train for word in utterance.words})


def build_systems(config: Config, model: Model) -> dict[str, System]:
    systems = {}
    for name, node in config["method"].items():
        torch.manual_seed(config["seed"])  # A method starts from the same weights whatever runs beside it.
        systems[name] = system = build(node, f"method.{name}", model.known)
        if not isinstance(system, System):
            raise ValueError(f"method.{name} must describe a system, with a _target_; check the name for a slip")
    return {name: system.to(config["device"]).eval() for name, system in systems.items()}


def tune_penalty(system: System, material: Material, penalties: Sequence[float]) -> float:
    """Store the best insertion penalty in the system and return its dev accuracy. Of equals, the middle one wins."""
    penalties = penalties[:1] if system.isolated else penalties
    accuracies = dev_accuracies(system, material, penalties)
    winners = (accuracies == accuracies.max()).nonzero()[:, 0]
    if system.words is not None:
        system.words.insertion_penalty.fill_(penalties[int(winners[len(winners) // 2])])
    return float(accuracies.max())


def _provenance(config: Config, corpus: Corpus) -> Config:
    """All that decides the fitted weights, other than a method's own settings."""
    digest = hashlib.sha256()
    for utterance in (*corpus.train, *corpus.dev):
        for waveform in (utterance.waveform, utterance.paired):
            digest.update(repr(utterance.words).encode() + (b"" if waveform is None else waveform.numpy().tobytes()))
    data = {key: config["data"][key] for key in ("train_noises", "extra_noises", "tuning", "tuning_repeats")}
    return {
        "seed": config["seed"],
        "penalties": config["penalties"],
        "speech_sha256": digest.hexdigest(),
        **data,
    }


def train(config: Config, corpus: Corpus) -> tuple[Model, dict[str, System]]:
    """Fit every chosen method that ``output_dir`` does not already hold with the same data and settings."""
    folder = Path(config["output_dir"]) / "model"
    model = Model(front_end_of(config), vocabulary_of(corpus), _provenance(config, corpus), folder=folder)
    systems = build_systems(config, model)
    if (folder / storage.DESCRIPTION).exists():
        stored = Model.load(folder)
        if (stored.training, stored.front_end.settings()) != (model.training, model.front_end.settings()):
            raise ValueError(
                f"{folder} holds a model trained with other data, seed or front end; "
                "choose another output_dir, or remove it"
            )
        model.methods = stored.methods
    processes.gather(None)  # Every process has read the folder before the first writes to it.

    material = Material(corpus, model.front_end, config)
    for name, system in systems.items():
        settings, start = pinned(config["method"][name], stored_name), time.monotonic()
        if name in model.methods and model.methods[name].settings == settings:
            storage.load_weights(system, model.methods[name].weights, folder)
            say(f"{name}: already trained")
            continue
        with torch.no_grad():
            system.learn(material, name)
        accuracy = tune_penalty(system.eval(), material, config["penalties"])
        model.methods[name] = Method(settings, accuracy, system.state_dict())
        if processes.rank() == 0:
            model.save()
        say(f"{name}: {accuracy:.1f}% on dev data, trained and tuned in {time.monotonic() - start:.0f} s")
    return model, systems
