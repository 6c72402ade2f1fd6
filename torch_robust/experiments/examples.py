"""A few utterances to look at and listen to, before and after cleaning."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import torch

from torch_robust._utils.pictures import as_png, spectrograms
from torch_robust.data.batches import Batch
from torch_robust.data.corpora import Utterance
from torch_robust.evaluation.conditions import Condition
from torch_robust.evaluation.errors import mistakes
from torch_robust.evaluation.experiment.decoding import Decodings
from torch_robust.evaluation.experiment.summary import ExperimentResults
from torch_robust.evaluation.markup import Table, data_url, players
from torch_robust.experiments.systems.base import System, filtered
from torch_robust.features.mel import MelFrontEnd

_COUNT = 3
_SNR = 5
_MOST_SECONDS = 15


def _telling(conditions: Sequence[Condition]) -> list[int]:
    """The indices of the conditions that are nearest to 5 dB, where methods differ most."""
    distances = [math.inf if condition.snr is None else abs(condition.snr - _SNR) for condition in conditions]
    return [index for index, distance in enumerate(distances) if distance == min(distances)]


def _views(mixed: Utterance, front_end: MelFrontEnd, systems: Mapping[str, System]) -> dict[str, object]:
    """A picture of its panels, and its sounds. The first system that infers clean features does the cleaning."""
    batch = Batch([mixed], front_end)
    panels = {"input": batch.features.log_mel[0]}
    sounds = {"input": mixed.waveform}
    if mixed.paired is not None and not torch.equal(mixed.paired, mixed.waveform):
        panels = {"speech alone": batch.oracle.speech[0]} | panels
        sounds = {"speech alone": mixed.paired} | sounds
    for name, system in systems.items():
        if (estimate := system.estimate(batch)) is not None:
            title = f"cleaned by {name}" + " (oracle)" * system.oracle
            sounds[title] = filtered(batch, estimate.mean)[0]
            panels[title] = estimate.mean[0]
            panels["uncertainty"] = estimate.variance[0].sqrt()
            break
    rate = front_end.sample_rate
    panels = {title: cells[: _MOST_SECONDS * rate // front_end.hop] for title, cells in panels.items()}
    sounds = {title: sound[: _MOST_SECONDS * rate].cpu() for title, sound in sounds.items()}
    picture = data_url("image/png", as_png(spectrograms(panels, len(sounds["input"]) / rate)))
    return {"picture": picture, "panels": list(panels), "sounds": players(sounds, rate)}


def _by_length(utterances: Sequence[Utterance]) -> list[int]:
    return sorted(range(len(utterances)), key=lambda index: len(utterances[index].waveform))


@torch.no_grad()
def illustrate(front_end: MelFrontEnd, systems: Mapping[str, System], decodings: Decodings, folder: Path) -> None:
    """Show each system on an utterance of middling length, in the first noise at about 5 dB."""
    utterances, conditions, _ = decodings
    utterance = utterances[_by_length(utterances)[len(utterances) // 2]]
    mixed = conditions[_telling(conditions)[0]].apply(utterance, front_end.sample_rate)
    for name, system in systems.items():
        system.illustrate(Batch([mixed], front_end), folder / f"{name}.png")


@torch.no_grad()
def examples_of(
    front_end: MelFrontEnd, systems: Mapping[str, System], decodings: Decodings, results: ExperimentResults
) -> list[dict[str, object]]:
    """They are chosen by their length alone, so they flatter no method. Each has another noise, while those last."""
    utterances, conditions, rows = decodings
    by_length = _by_length(utterances)
    chosen = dict.fromkeys(by_length[len(by_length) * (rank + 1) // (_COUNT + 1)] for rank in range(_COUNT))
    telling = _telling(conditions)
    ranked = sorted(systems, key=lambda name: (systems[name].oracle, -(results.methods[name].dev_accuracy or 0)))

    examples = []
    for count, index in enumerate(chosen):
        which = telling[count % len(telling)]
        condition = conditions[which]
        utterance = utterances[index]
        cells = [["said", " ".join(utterance.words), ""]]
        for name, method in results.methods.items():
            words = rows[which][name].hypotheses[index]
            cells.append([method.label(name), " ".join(words), str(len(mistakes(utterance.words, words)))])
        place = "as recorded" if condition.snr is None else f"in {condition.noise} noise at {condition.snr:g} dB"
        table = Table(f"{utterance.id}, {place}", ["", "words", "errors"], cells, 2)
        mixed = condition.apply(utterance, front_end.sample_rate)
        examples.append({"table": table} | _views(mixed, front_end, {name: systems[name] for name in ranked}))
    return examples
