"""Every utterance through every system, with each transcript kept on disk as it comes."""

import contextlib
import itertools
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from torch_robust._utils import processes
from torch_robust._utils.console import progress, say
from torch_robust._utils.fingerprint import fingerprint
from torch_robust.commands.compare.systems import Systems, Version
from torch_robust.data.corpora import Utterance
from torch_robust.data.manifests import Entry
from torch_robust.data.manifests.utterances import read_entries
from torch_robust.evaluation.conditions import Condition
from torch_robust.evaluation.transcribing import RATE, transcripts
from torch_robust.recognition.pretrained.recognizer import PretrainedRecognizer

_GROUP = 16  # Utterances in memory at once.


class Trial(NamedTuple):
    """One utterance, as it is or at one SNR."""

    utterance: int
    snr: float
    """That of the mixing, or else an estimate."""
    texts: list[str]
    """One for each system."""


class Mixer(NamedTuple):
    """Every utterance is mixed at every SNR, and the noises take turns."""

    noises: Mapping[str, Tensor]
    snrs: Sequence[float]

    def mixed(self, index: int, utterance: Utterance, snr: float | None) -> Tensor:
        if not self.noises:
            return utterance.swapped().waveform
        name = list(self.noises)[index % len(self.noises)]
        return Condition("", name, snr, self.noises[name]).apply(utterance, RATE).waveform


class Journal:
    """A recogniser's transcripts, by the audio that they are of, so that any later run finds those that still apply."""

    def __init__(self, folder: Path, recognizer: PretrainedRecognizer, batch_size: int) -> None:
        # A file for each process, since appending to one is not safe across machines.
        self.path = folder / (f"transcripts-{processes.rank()}.jsonl" if processes.rank() else "transcripts.jsonl")
        folder.mkdir(parents=True, exist_ok=True)
        self.recognizer = recognizer
        self.batch_size = batch_size
        self.texts: dict[str, str] = {}
        for path in folder.glob("transcripts*.jsonl"):
            for line in path.read_bytes().splitlines():
                with contextlib.suppress(ValueError, TypeError):  # A stopped run may have cut the line.
                    key, text = json.loads(line)
                    self.texts[key] = text
        if self.texts:
            say(f"Resuming: {folder} holds {len(self.texts)} transcripts")

    def transcripts(self, versions: Sequence[Version]) -> list[str]:
        recognizer = self.recognizer
        keys = [fingerprint(repr(recognizer._identity()), version.key)[:32] for version in versions]
        new = {key: version.waveform for key, version in zip(keys, versions, strict=True) if key not in self.texts}
        if new:
            texts = dict(zip(new, transcripts(recognizer, list(new.values()), self.batch_size), strict=True))
            with self.path.open("a") as file:
                file.write("".join(f"\n{json.dumps(item)}" for item in texts.items()))
            self.texts |= texts
        return [self.texts[key] for key in keys]


def decode(entries: Sequence[Entry], mixer: Mixer, systems: Systems, journal: Journal) -> list[Trial]:
    by_group = []
    levels: list[float | None] = [*mixer.snrs] or [None]
    groups = list(itertools.product(range(0, len(entries), _GROUP), levels))
    for first, snr in progress(processes.shard(groups), "Comparing"):
        indices = range(len(entries))[first : first + _GROUP]
        utterances = read_entries(entries[first : first + _GROUP], RATE)
        versions = []
        snrs = []
        for index, utterance in zip(indices, utterances, strict=True):
            own, estimate = systems.versions(entries[index], mixer.mixed(index, utterance, snr))
            versions.append(own)
            snrs.append(estimate if snr is None else snr)
        by_system = [journal.transcripts(column) for column in zip(*versions, strict=True)]
        by_group.append(
            [Trial(index, level, texts) for index, level, *texts in zip(indices, snrs, *by_system, strict=True)]
        )
    return list(itertools.chain(*processes.unshard(by_group)))
