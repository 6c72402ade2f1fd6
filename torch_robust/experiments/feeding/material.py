"""The speech and noise that systems are fitted and tuned on. Test speech and test noise never enter."""

import functools
import hashlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_robust._utils import processes
from torch_robust.data.corpora import Corpus, Utterance
from torch_robust.data.mixing import pick
from torch_robust.data.noises import load_noises, seeded, varied_noise
from torch_robust.environment.dynamics import DynamicAlgonquin
from torch_robust.environment.level import LevelMatched
from torch_robust.experiments.feeding.conditions import CLEAN, Batch, Batches, Condition, read_distortion
from torch_robust.features.mel import MelFrontEnd
from torch_robust.mixtures.gaussian import GaussianMixture
from torch_robust.recognition.recognizer import Recognizer
from torch_robust.recognition.training import train_recognizer

SNRS = None, 20, 15, 10, 5, 0


class Material:
    """Prepared once and shared, as are the parts that several systems fit in the same way."""

    def __init__(self, corpus: Corpus, front_end: MelFrontEnd, config: Mapping[str, Any]) -> None:
        self.train, self.dev, self.front_end = corpus.train, corpus.dev, front_end
        self.data, self.seed, self.output_dir = config["data"], config["seed"], Path(config["output_dir"])
        self.transcripts = [utterance.words for utterance in corpus.train]
        self._alignments: dict[str, list[Tensor]] = {}
        self._fitted: dict[tuple[str, str], dict[str, Tensor]] = {}

    def noises(self, key: str) -> dict[str, Tensor]:
        return load_noises(self.data[key], self.front_end.sample_rate, "train")

    @functools.cached_property
    def varied_noises(self) -> list[Tensor]:
        """Clips of ``varied_noise``, made once: synthesis would cost more than a training step."""
        recordings, rate = (
            [*self.noises("train_noises").values(), *self.noises("extra_noises").values()],
            self.front_end.sample_rate,
        )
        generator = seeded("varied", self.seed)
        return [varied_noise(recordings, 4 * rate, rate, generator) for _ in range(min(1000, len(self.train)))]

    def alignments(self, recognizer: Recognizer) -> list[Tensor]:
        """The state of each frame of the clean training speech; -1 where no path fits."""

        def align(batch: Batch) -> list[Tensor]:
            transcripts = [utterance.words for utterance in batch.utterances]
            return batch.unpadded(recognizer.words.align(recognizer(*batch.features), transcripts, batch.features[1]))

        if repr(recognizer) not in self._alignments:
            self._alignments[repr(recognizer)] = Batches(self.train, self.front_end).map(align)
        return self._alignments[repr(recognizer)]

    def identity(self, module: nn.Module) -> str:
        """Tells apart runs that differ in their data or in any setting of ``module``."""
        settings = [
            {k: v for k, v in vars(part).items() if isinstance(v, int | float | str)} for part in module.modules()
        ]
        lengths = [len(utterance.waveform) for utterance in self.train]
        return hashlib.sha256(
            repr((module, settings, self.data, self.seed, self.transcripts, lengths)).encode()
        ).hexdigest()

    def log_mel(self, utterances: Sequence[Utterance]) -> list[Tensor]:
        return Batches(utterances, self.front_end).map(lambda batch: batch.unpadded(batch.features[0]))

    @functools.cached_property
    def clean(self) -> list[Tensor]:
        return self.log_mel(self.train)

    def mixtures(self, copies: int, snrs: Sequence[float | None] = SNRS) -> list[Utterance]:
        """Noisy copies of the training speech, each paired with its source. A corpus's own pairs come as they are."""
        own = [
            item._replace(waveform=item.paired, paired=item.waveform) for item in self.train if item.paired is not None
        ]
        if own:
            return own
        noises, generator = list(self.noises("train_noises").items()), seeded("mixtures", self.seed)
        mixed = []
        for copy in range(copies):
            for utterance in self.train:
                (name, recording), snr = (
                    noises[pick(len(noises), generator)],
                    snrs[pick(len(snrs), generator)],
                )
                mixed.append(
                    Condition("train", name, snr, recording).apply(utterance, self.front_end.sample_rate, copy)
                )
        return mixed

    @functools.cached_property
    def tuning(self) -> Batches:
        """This process's share of the dev speech, clean and at 20 to 0 dB. The noise changes with the speaker."""
        settings = self.data["tuning"]
        noises = list(load_noises(settings["noises"], self.front_end.sample_rate, "train").items())
        distortion = read_distortion("data.tuning", settings)
        speakers = sorted({utterance.speaker for utterance in self.dev})
        sessions = [
            (repeat, step, speaker)
            for repeat in range(self.data["tuning_repeats"])
            for step in range(len(SNRS))
            for speaker in range(len(speakers))
        ]
        mixed = []
        for repeat, step, speaker in processes.shard([s for s in sessions if s[1] == 0 == s[0] or (s[1] and noises)]):
            name, recording = noises[(speaker + 3 * step + 5 * repeat) % len(noises)] if step else (CLEAN, None)
            condition = Condition("dev", name, SNRS[step], recording, distortion)
            mixed += [
                condition.apply(utterance, self.front_end.sample_rate, repeat)._replace(
                    speaker=f"{repeat}/{step}/{speaker}"
                )
                for utterance in self.dev
                if utterance.speaker == speakers[speaker]
            ]
        return Batches(mixed, self.front_end)

    def fit_once(self, module: nn.Module, label: str, fit: Callable[[], object]) -> None:
        """Call ``fit``, unless a module with the same settings was already fitted to the data called ``label``."""
        key = repr(module), label
        if key not in self._fitted:
            fit()
            self._fitted[key] = {name: tensor.clone() for name, tensor in module.state_dict().items()}
        module.load_state_dict(self._fitted[key])

    def fit_mixture(self, mixture: GaussianMixture, utterances: Sequence[Tensor], **settings: Any) -> None:
        frames = torch.cat(list(utterances))
        share = frames[processes.rank() :: processes.world_size()]
        mixture.initialize(frames, seed=self.seed).fit(share, warm_start=True, distributed=True, **settings)

    def fit_to_clean(self, module: nn.Module, utterances: Sequence[Tensor] | None = None, label: str = CLEAN) -> None:
        """Fit every part of ``module`` that has a ``fit(utterances)`` method, and every recogniser, to clean speech."""
        speech = self.clean if utterances is None else utterances
        if isinstance(module, Recognizer):
            self.fit_once(module, label, lambda: train_recognizer(module, speech, self.transcripts))
        elif isinstance(module, GaussianMixture):
            self.fit_once(module, label, lambda: self.fit_mixture(module, speech))
        elif isinstance(module, LevelMatched):
            module.level.fit(speech)
            self.fit_to_clean(module.cleaner, [frames - module.level(frames[None]) for frames in speech], "levelled")
        elif callable(fit := getattr(module, "fit", None)):
            fit(speech)
        else:
            for child in module.children():
                self.fit_to_clean(child, speech, label)
            if isinstance(module, DynamicAlgonquin):
                module.fit_transitions(speech)
