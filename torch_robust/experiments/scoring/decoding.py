"""Decoding every condition with every system."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import torch

from torch_robust._utils import processes
from torch_robust._utils.building import pinned
from torch_robust._utils.console import progress
from torch_robust.data.batches import Batches
from torch_robust.data.corpora import Utterance
from torch_robust.evaluation.conditions import Condition
from torch_robust.experiments.loading import front_end_of
from torch_robust.experiments.model import Model, stored_name
from torch_robust.experiments.schema import Config
from torch_robust.experiments.systems.base import System
from torch_robust.recognition.words import Words

_MODEL_KEYS = "method", "recognizer", "prior", "noise_estimator", "trainer", "stages", "network", "algonquin"


class Decoded(NamedTuple):
    """One system in one condition."""

    hypotheses: list[Words]
    """In the order of ``Condition.mixed``."""
    seconds: float
    audio_seconds: float


Rows = Sequence[Mapping[str, Decoded]]
"""For each condition, the result of each system."""


def stored_systems(folder: Path, config: Config, overrides: Sequence[str]) -> tuple[Model, dict[str, System]]:
    """A model's methods, with their stored settings: those that ``method=`` names, or else all."""
    model = Model.load(folder)
    model.require_front_end(front_end_of(config))
    model.front_end.to(config.device)
    keys = [override.lstrip("+~").split("=")[0] for override in overrides]
    systems = {name: model.system(name) for name in (config.method if "method" in keys else model.methods)}
    if changes := [key for key in keys if key != "method" and key.split(".")[0] in _MODEL_KEYS]:
        for name in systems.keys() & config.method.keys():
            if pinned(config.method[name], stored_name) != model.methods[name].settings:
                raise ValueError(
                    f"{changes[0]} cannot change the stored method {name}; leave out model_dir to train it anew"
                )
    return model, systems


@torch.no_grad()
def decode(
    model: Model,
    systems: Mapping[str, System],
    utterances: Sequence[Utterance],
    conditions: Sequence[Condition],
) -> list[dict[str, Decoded]]:
    """Each condition's results. Processes share the conditions, and all get the whole."""
    rate = model.front_end.sample_rate
    rows = []
    for condition in progress(processes.shard(conditions), "Decoding"):
        batches = Batches(condition.mixed(utterances, rate), model.front_end)
        audio_seconds = sum(len(utterance.waveform) for utterance in batches.utterances) / rate
        start = time.perf_counter()
        batches.map(lambda batch: batch.frame_lengths.tolist())
        shared_seconds = time.perf_counter() - start  # Every system is charged for the front end.
        row = {}
        for name, system in systems.items():
            start = time.perf_counter()
            hypotheses = system.transcribe(batches)
            row[name] = Decoded(hypotheses, shared_seconds + time.perf_counter() - start, audio_seconds)
        rows.append(row)
    return processes.unshard(rows)
