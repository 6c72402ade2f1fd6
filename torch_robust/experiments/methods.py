"""Fitting the chosen methods, tuning their insertion penalties, and storing them."""

import dataclasses
import hashlib
import time
from typing import Any

import torch

from torch_robust._utils import processes, storage
from torch_robust._utils.building import build, pinned
from torch_robust._utils.configs import Node, packaged
from torch_robust._utils.console import say
from torch_robust._utils.precision import has_float64
from torch_robust.data.corpora import Corpus
from torch_robust.data.manifests.utterances import LazyUtterances, outlines_of
from torch_robust.evaluation.conditions import NoiseSet
from torch_robust.experiments.loading import front_end_of, material_of
from torch_robust.experiments.model import Method, Model, stored_name
from torch_robust.experiments.schema import Config
from torch_robust.experiments.systems.base import System
from torch_robust.training.fitter import Fitter


def vocabulary_of(corpus: Corpus) -> list[str]:
    return sorted(set().union(*(outline.words for outline in outlines_of(corpus.train))))


def build_systems(config: Config, model: Model) -> dict[str, System]:
    systems = {}
    for name, node in config.method.items():
        torch.manual_seed(config.seed)  # A method starts from the same weights whatever runs beside it.
        system = build(node, f"method.{name}", model.known)
        if not isinstance(system, System):
            raise ValueError(f"method.{name} must describe a system, with a _target_; check the name for a slip")
        systems[name] = system.to(config.device).eval()
    return systems


def check(config: Config) -> None:
    """Report a slip in a method's settings before any corpus is read or fetched."""
    build_systems(config, Model(front_end_of(config), ["word"]))


def _provenance(config: Config, corpus: Corpus) -> dict[str, Any]:
    """All that decides the fitted weights, other than a method's own settings."""
    digest = hashlib.sha256()
    in_memory = corpus.train
    if isinstance(corpus.train, LazyUtterances):  # Reading it all would take longer than many a run.
        in_memory = []
        for outline in corpus.train.outlines:
            digest.update(repr((outline.words, outline.samples)).encode())
    for utterance in (*in_memory, *corpus.dev):
        for waveform in (utterance.waveform, utterance.paired):
            digest.update(repr(utterance.words).encode())
            digest.update(b"" if waveform is None else waveform.numpy().tobytes())
    pretrained = config.recognizer.pretrained
    provenance: dict[str, Any] = {
        "seed": config.seed,
        "penalties": config.penalties,
        "speech_sha256": digest.hexdigest(),
        "train_noises": config.data.train_noises,
        "extra_noises": config.data.extra_noises,
        "tuning": dataclasses.asdict(config.data.tuning),
        "tuning_repeats": config.data.tuning_repeats,
    }
    if config.simulation != packaged("simulation", "noise"):  # Which the models of earlier releases do not name.
        provenance["simulation"] = config.simulation
    # Its words are spelt otherwise, so its methods cannot be scored beside those of another recogniser.
    return provenance if pretrained is None else provenance | {"recognizer": pretrained.get("recognizer")}


def is_stored_as(node: Node, method: Method) -> bool:
    """Autocast follows the device, and a method is not trained anew for a move to another."""

    def without_autocast(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        return {key: without_autocast(item) for key, item in value.items() if key != "autocast"}

    return bool(without_autocast(pinned(node, stored_name)) == without_autocast(method.settings))


def _stored_methods(model: Model) -> dict[str, Method]:
    """The methods that the model's folder holds already."""
    if not (model.folder / storage.DESCRIPTION).exists():
        return {}
    stored = Model.load(model.folder)
    # A stored model may leave out the keys that its config left at their defaults.
    tuning = dataclasses.asdict(NoiseSet([])) | stored.training.get("tuning", {})
    same_data = stored.training | {"tuning": tuning} == model.training
    if not same_data or stored.front_end.settings() != model.front_end.settings():
        raise ValueError(
            f"{model.folder} holds a model trained with other data, simulation, seed, recogniser or front end; "
            "choose another output_dir, or remove it"
        )
    return stored.methods


def train(config: Config, corpus: Corpus) -> tuple[Model, dict[str, System]]:
    """Fit every chosen method that ``output_dir`` does not already hold with the same data and settings."""
    if not has_float64(torch.device(config.device)):
        raise ValueError(f"fitting needs float64, which {config.device} lacks; use device=cpu")
    folder = config.output_dir / "model"
    model = Model(front_end_of(config), vocabulary_of(corpus), _provenance(config, corpus), folder=folder)
    systems = build_systems(config, model)
    model.methods = _stored_methods(model)
    processes.gather(None)  # Every process has read the folder before the first writes to it.

    fitter = Fitter(material_of(corpus, model.front_end, config), config.output_dir)
    for name, system in systems.items():
        if name in model.methods and is_stored_as(config.method[name], model.methods[name]):
            storage.load_weights(system, model.methods[name].weights, folder)
            say(f"{name}: already trained")
            continue
        start = time.monotonic()
        with torch.no_grad():
            system.learn(fitter, name)
        accuracy = system.eval().tune(fitter.tuning, config.penalties)
        model.methods[name] = Method(pinned(config.method[name], stored_name), accuracy, system.state_dict())
        if processes.rank() == 0:
            model.save()
        say(f"{name}: {100 - accuracy:.1f}% errors on dev data, trained and tuned in {time.monotonic() - start:.0f} s")
    return model, systems
