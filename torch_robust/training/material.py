"""The speech and noise that systems are fitted and tuned on. Test speech and test noise never enter."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import InitVar, dataclass, replace
from pathlib import Path

from pydantic import PositiveInt
from torch import Tensor

from torch_robust._utils.configs import Node, packaged
from torch_robust._utils.console import progress
from torch_robust._utils.padding import grouped
from torch_robust._utils.parsing import parse
from torch_robust._utils.spool import Spool
from torch_robust.data.batches import Batches
from torch_robust.data.corpora import Corpus, Utterance
from torch_robust.data.manifests.utterances import LazyUtterances, outlines_of
from torch_robust.data.noises import load_noises, seeded, varied_noise
from torch_robust.data.read_speech import RATE
from torch_robust.evaluation.conditions import NoiseSet
from torch_robust.features.mel import MelFrontEnd
from torch_robust.simulation import Simulator
from torch_robust.simulation.composing import composed
from torch_robust.simulation.library import Library
from torch_robust.simulation.noise import levelled
from torch_robust.training.sounds.pool import Pool
from torch_robust.training.sounds.sets import SoundSet, listed

NOISE_KINDS = "none", "recorded", "varied", "general"
_GENERAL_HOURS = 4
_MOST_CLIPS = 1000
_CLIP_SECONDS = 4
_TALKERS = 200  # Utterances that babble is made of.


@dataclass(frozen=True)
class Data:
    sample_rate: int
    corpus: Node
    train_noises: list[str]
    extra_noises: list[str]
    tuning: NoiseSet
    tuning_repeats: PositiveInt
    sets: dict[str, NoiseSet]
    note: str = ""
    scored_corpus: Node | None = None


@dataclass(eq=False, repr=False)
class Material:
    """Loaded once, and shared by all the systems of a run."""

    corpus: InitVar[Corpus]
    front_end: MelFrontEnd
    data: Data
    simulation: Node
    output_dir: Path
    seed: int = 0
    workers: int = 0

    def __post_init__(self, corpus: Corpus) -> None:
        self.train = corpus.train
        self.dev = corpus.dev
        self.outlines = outlines_of(corpus.train)
        self.transcripts = [outline.words for outline in self.outlines]
        self.sample_rate = self.front_end.sample_rate
        self._libraries: dict[str, Library | None] = {"none": None}

    def noises(self, names: Sequence[str]) -> dict[str, Tensor]:
        return load_noises(names, self.sample_rate, "train")

    def _varied_noises(self, recordings: list[Tensor]) -> list[Tensor]:
        recordings = recordings + list(self.noises(self.data.extra_noises).values())
        generator = seeded("varied", self.seed)
        length = _CLIP_SECONDS * self.sample_rate
        count = min(_MOST_CLIPS, len(self.train))
        return [varied_noise(recordings, length, self.sample_rate, generator) for _ in range(count)]

    def _general_noises(self) -> Library:
        """What the packaged front ends learn from, with babble of the training speakers."""
        if self.sample_rate != RATE:
            raise ValueError(f'the noise "general" is for {RATE} Hz, not {self.sample_rate}; choose "varied"')
        talkers = [item.waveform for item in self.train[:: max(1, len(self.train) // _TALKERS)]]
        sets = parse(list[SoundSet], packaged("sounds", "public")["noises"])
        sets = [replace(sounds, path=talkers) if sounds.into == "babble" else sounds for sounds in sets]
        return Pool({"noises": listed("noises", sets)}, _GENERAL_HOURS, ("general", self.seed)).libraries(0)["noises"]

    def _library(self, kind: str) -> Library | None:
        if kind == "general":
            return self._general_noises()
        recordings = list(self.noises(self.data.train_noises).values())
        shares = {1: [levelled(recording, self.sample_rate) for recording in recordings]}
        if kind == "varied":
            shares[3] = self._varied_noises(recordings)
        shares = {share: noises for share, noises in shares.items() if noises}
        return Library.prepared(list(shares.values()), list(shares), self.sample_rate) if shares else None

    def simulator(self, noise: str, **values: object) -> Simulator:
        """The experiment's simulation on the device, with one of ``NOISE_KINDS`` as its ``$noises``."""
        if noise not in self._libraries:
            self._libraries[noise] = self._library(noise)
        simulator = composed(self.simulation, {"noises": self._libraries[noise], **values}, self.sample_rate)
        return simulator.to(self.front_end.window.device)

    def _log_mel(self, utterances: Sequence[Utterance]) -> list[Tensor]:
        return Batches(utterances, self.front_end).map(lambda batch: batch.unpadded(batch.features.log_mel))

    @functools.cached_property
    def clean(self) -> Sequence[Tensor]:
        """The ``(time, bands)`` log mel of each training utterance. That of a lazy corpus is kept on disk."""
        if not isinstance(self.train, LazyUtterances):
            return self._log_mel(self.train)
        device = self.front_end.window.device
        utterances = progress(self.train, "Computing features")
        groups = grouped(utterances, lambda utterance: len(utterance.waveform) // self.front_end.hop, device)
        return Spool(itertools.chain.from_iterable(map(self._log_mel, groups)), self.output_dir, device)
