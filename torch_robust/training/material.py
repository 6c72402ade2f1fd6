"""The speech and noise that systems are fitted and tuned on. Test speech and test noise never enter."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.console import progress
from torch_robust._utils.spool import Spool
from torch_robust.data.batches import Batch, Batches
from torch_robust.data.corpora import Corpus
from torch_robust.data.manifests.utterances import LazyUtterances, outlines_of
from torch_robust.data.noises import load_noises, seeded, varied_noise
from torch_robust.data.read_speech import RATE
from torch_robust.evaluation.conditions import NoiseSet
from torch_robust.features.mel import MelFrontEnd
from torch_robust.training.sounds import Sounds, noise_sounds

_MOST_CLIPS = 1000
_CLIP_SECONDS = 4
_TALKERS = 200  # Utterances that babble is made of.


@dataclass(frozen=True)
class Data:
    sample_rate: int
    corpus: dict[str, Any]
    train_noises: list[str]
    extra_noises: list[str]
    tuning: NoiseSet
    tuning_repeats: int
    sets: dict[str, NoiseSet]
    note: str = ""
    scored_corpus: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        checks.integer("tuning_repeats", self.tuning_repeats)


class Material:
    """Loaded once, and shared by all the systems of a run."""

    def __init__(
        self, corpus: Corpus, front_end: MelFrontEnd, data: Data, output_dir: Path, seed: int = 0, workers: int = 0
    ) -> None:
        self.train = corpus.train
        self.dev = corpus.dev
        self.outlines = outlines_of(corpus.train)
        self.transcripts = [outline.words for outline in self.outlines]
        self.front_end = front_end
        self.sample_rate = front_end.sample_rate
        self.data = data
        self.seed = seed
        self.workers = workers
        self.output_dir = output_dir

    def noises(self, names: Sequence[str]) -> dict[str, Tensor]:
        return load_noises(names, self.sample_rate, "train")

    @functools.cached_property
    def varied_noises(self) -> list[Tensor]:
        """Clips of ``varied_noise``, made once: synthesis would cost more than a training step."""
        recordings = list(self.noises(self.data.train_noises).values())
        recordings += self.noises(self.data.extra_noises).values()
        generator = seeded("varied", self.seed)
        length = _CLIP_SECONDS * self.sample_rate
        count = min(_MOST_CLIPS, len(self.train))
        return [varied_noise(recordings, length, self.sample_rate, generator) for _ in range(count)]

    @functools.cached_property
    def sounds(self) -> Sounds:
        """The noise that the packaged front ends learnt from, with babble of the training speakers."""
        if self.sample_rate != RATE:
            raise ValueError(f'the noise "general" is for {RATE} Hz, not {self.sample_rate}; choose "varied"')
        return noise_sounds([item.waveform for item in self.train[:: max(1, len(self.train) // _TALKERS)]])

    @functools.cached_property
    def clean(self) -> Sequence[Tensor]:
        """The ``(time, bands)`` log mel of each training utterance. That of a lazy corpus is kept on disk."""
        if not isinstance(self.train, LazyUtterances):
            return Batches(self.train, self.front_end).map(lambda batch: batch.unpadded(batch.features.log_mel))
        alone = (Batch([utterance], self.front_end) for utterance in progress(self.train, "Computing features"))
        features = (batch.unpadded(batch.features.log_mel)[0] for batch in alone)
        return Spool(features, self.output_dir, self.front_end.window.device)
