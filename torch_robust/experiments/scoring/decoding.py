"""Decoding every condition with every system."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import torch

from torch_robust._utils import processes
from torch_robust._utils.console import progress
from torch_robust.data.corpora import Corpus, Utterance
from torch_robust.experiments.config import Config, pinned
from torch_robust.experiments.feeding.conditions import Batches, Condition
from torch_robust.experiments.fitting.methods import front_end_of
from torch_robust.experiments.model import Model, stored_name
from torch_robust.experiments.systems.base import System
from torch_robust.recognition.words import Words

_MODEL_KEYS = "method", "recognizer", "prior", "noise_estimator", "trainer", "network", "algonquin"


class Decoded(NamedTuple):
    """One system in one condition."""

    hypotheses: list[Words]
    seconds: float
    audio_seconds: float


def stored_systems(config: Config, overrides: Sequence[str]) -> tuple[Model, dict[str, System]]:
    """The methods of ``model_dir``, with their stored settings: those that ``method=`` names, or else all."""
    model = Model.load(Path(config["model_dir"]))
    model.require_front_end(front_end_of(config))
    model.front_end.to(config["device"])
    keys = [override.lstrip("+~").split("=")[0] for override in overrides]
    systems = {name: model.system(name) for name in (config["method"] if "method" in keys else model.methods)}
    if changes := [key for key in keys if key != "method" and key.split(".")[0] in _MODEL_KEYS]:
        for name in systems.keys() & config["method"].keys():
            if pinned(config["method"][name], stored_name) != model.methods[name].settings:
                raise ValueError(
                    f"{changes[0]} cannot change the stored method {name}; leave out model_dir to train it anew"
                )
    return model, systems


def utterances_of(config: Config, corpus: Corpus) -> list[Utterance]:
    return corpus.test if config["split"] == "test" else corpus.dev


@torch.no_grad()
def decode(
    model: Model,
    systems: Mapping[str, System],
    utterances: Sequence[Utterance],
    conditions: Sequence[Condition],
) -> list[dict[str, Decoded]]:
    """Each condition's results. Processes share the conditions, and all get the whole."""
    rate, results = model.front_end.sample_rate, []
    for condition in progress(processes.shard(conditions), "Decoding"):
        batches = Batches([condition.apply(utterance, rate) for utterance in utterances], model.front_end)
        audio_seconds = sum(len(utterance.waveform) for utterance in batches.utterances) / rate
        start = time.perf_counter()
        batches.map(lambda batch: batch.features[1].tolist())
        shared_seconds, row = time.perf_counter() - start, {}  # Every system is charged for the front end.
        for name, system in systems.items():
            start = time.perf_counter()
            row[name] = Decoded(system.transcribe(batches), shared_seconds + time.perf_counter() - start, audio_seconds)
        results.append(row)
    return processes.unshard(results)
