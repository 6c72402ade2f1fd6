"""The speech and noise that systems are fitted and tuned on. Test speech and test noise never enter."""

import functools
from collections.abc import Sequence

from torch import Tensor

from torch_robust._utils.console import progress
from torch_robust._utils.spool import Spool
from torch_robust.data.corpora import Corpus, Utterance
from torch_robust.data.manifests.utterances import LazyUtterances, outlines_of
from torch_robust.data.noises import load_noises, seeded, varied_noise
from torch_robust.data.read_speech import RATE
from torch_robust.experiments.building import build, call
from torch_robust.experiments.feeding.batches import Batch, Batches
from torch_robust.experiments.feeding.sounds import Sounds, noise_sounds
from torch_robust.experiments.schema import Config, Node
from torch_robust.features.mel import MelFrontEnd, require_log_power

_MOST_CLIPS = 1000
_CLIP_SECONDS = 4
_TALKERS = 200  # Utterances that babble is made of.


def front_end_of(config: Config) -> MelFrontEnd:
    settings = {"sample_rate": config.data.sample_rate} | config.front_end
    return require_log_power(call(MelFrontEnd, settings, "front_end", {})).to(config.device)


def _checked_corpus(node: Node, path: str, sample_rate: int, parts: Sequence[str]) -> Corpus:
    corpus = build(node, path, {"sample_rate": sample_rate})
    for name in parts:
        if not any(outline.words for outline in outlines_of(getattr(corpus, name))):
            raise ValueError(f"the corpus has no {name} utterance with words; check {path}")
    return corpus


def load_corpus(config: Config) -> Corpus:
    return _checked_corpus(config.data.corpus, "data.corpus", config.data.sample_rate, Corpus._fields)


def scored_utterances(config: Config, corpus: Corpus) -> list[Utterance]:
    """The chosen split, of the corpus that was trained on unless the config names another."""
    if (node := config.data.scored_corpus) is not None:
        corpus = _checked_corpus(node, "data.scored_corpus", config.data.sample_rate, [config.split])
    return getattr(corpus, config.split)


class Material:
    """Loaded once, and shared by all the systems of a run."""

    def __init__(self, corpus: Corpus, front_end: MelFrontEnd, config: Config) -> None:
        self.train = corpus.train
        self.dev = corpus.dev
        self.outlines = outlines_of(corpus.train)
        self.transcripts = [outline.words for outline in self.outlines]
        self.front_end = front_end
        self.sample_rate = front_end.sample_rate
        self.data = config.data
        self.seed = config.seed
        self.workers = config.workers
        self.output_dir = config.output_dir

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
