"""Every utterance in every noise, behind every front end, through every recogniser."""

import collections
import contextlib
import functools
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_robust._utils import checks
from torch_robust._utils.console import progress
from torch_robust._utils.fingerprint import fingerprint
from torch_robust.data.corpora import Utterance
from torch_robust.data.inputs import read_ahead, source_of
from torch_robust.data.manifests import read_manifest
from torch_robust.data.manifests.utterances import LazyUtterances
from torch_robust.data.noises import SYNTHETIC, files_of, load_noises
from torch_robust.evaluation.conditions import CLEAN, Condition
from torch_robust.evaluation.journal import Journal
from torch_robust.evaluation.systems import (
    UNPROCESSED,
    FrontEnds,
    Setting,
    by_name,
    companion_front_end,
    listed,
    opened_recognizer,
    stored_front_end,
)
from torch_robust.evaluation.text import normalized
from torch_robust.evaluation.transcribing import Pool, blocks_of, clip_or_long, pool_seconds, pools, read_pool
from torch_robust.frontends.base import FrontEnd
from torch_robust.frontends.loading import RECOMMENDED
from torch_robust.recognition.pretrained.cutting import speech_of
from torch_robust.recognition.pretrained.windows import RATE, WINDOW, spread

_SNRS = 10.0, 5.0, 0.0
_OPENINGS = 8


class Decoded(NamedTuple):
    """One utterance."""

    audio: str
    """A fingerprint of its sound."""
    snr: float | None
    """An estimate, if no noise was added."""
    texts: np.ndarray
    """``(conditions, systems, recognizers)``."""


def _conditions(noises: Sequence[str], snrs: Sequence[float], device: torch.device) -> list[Condition]:
    """Each file of a folder is a noise. Its label, in ``set``, is its name or, if it shares that, its path."""
    if not noises:
        if snrs:
            raise ValueError("an SNR says how loud a noise is mixed in; give a noise too, or no SNR")
        return [Condition(CLEAN, CLEAN, None)]
    levels = [checks.number("an SNR", snr) for snr in dict.fromkeys(snrs or _SNRS)]
    files = itertools.chain.from_iterable([noise] if noise in SYNTHETIC else files_of(noise) for noise in noises)
    paths = list(dict.fromkeys(map(str, files)))
    times = collections.Counter(Path(path).stem for path in paths)
    conditions = []
    for path in paths:
        ((name, samples),) = load_noises([path], RATE, "test").items()  # Alone, so that no other alters its name.
        recording = samples.to(device)
        conditions += [Condition(name if times[name] == 1 else path, name, snr, recording) for snr in levels]
    return conditions


class Grid:
    """All is checked and loaded here, so that a slip stops the run before it starts. See ``compare``."""

    def __init__(
        self,
        manifest: str | Path,
        recognizers: Any,
        front_ends: Any,
        dries: Any,
        noises: Any,
        snrs: Any,
        language: str | None,
        batch_size: int | None,
        skip_pauses: bool,
        device: str,
        load: Callable[[str, int], FrontEnd] = stored_front_end,
    ) -> None:
        self.device = torch.device(device)
        self.size = None if batch_size is None else checks.integer("the batch size", batch_size)
        dries = [checks.number("dry", dry, minimum=0, maximum=1) for dry in listed(dries)]
        if not (given := by_name(recognizers)):
            raise ValueError("recognizers is empty; give at least one name, folder or module")
        self.utterances = LazyUtterances(read_manifest(manifest), RATE)
        self.entries = self.utterances.entries
        self.conditions = _conditions([os.fspath(noise) for noise in listed(noises)], listed(snrs), self.device)
        self.adds_noise = self.conditions[0].snr is not None
        if front_ends is None:
            front_ends = [companion_front_end(recognizer) or RECOMMENDED for recognizer in given.values()]
        self.front_ends = FrontEnds(by_name(front_ends), dries, self.entries, self.device, load)
        self.systems = self.front_ends.systems
        if self.front_ends.tools and self.adds_noise:
            tool = next(iter(self.front_ends.tools))
            raise ValueError(f"{tool} was not cleaned from these mixtures; leave it out, or the noise")

        @functools.cache
        def speech() -> list[Utterance]:
            recordings = (blocks_of(source_of(entry)) for entry in spread(self.entries, _OPENINGS))
            return [Utterance("", speech_of(blocks, self.device), (), "") for blocks in recordings]

        self.recognizers = [
            opened_recognizer(*item, language, skip_pauses, speech, self.device) for item in given.items()
        ]
        for recognizer in self.recognizers:
            if not any(normalized(" ".join(entry.words), recognizer.language) for entry in self.entries):
                raise ValueError(f"the transcripts of {manifest} hold no words, so there is no WER to measure")
        self._condition_keys = [fingerprint(condition[1:]) for condition in self.conditions]

    @property
    def cells(self) -> int:
        return len(self.conditions) * len(self.systems) * len(self.recognizers)

    def _decode_pool(self, indices: Sequence[int], pool: Pool, journal: Journal, steps: Iterator[int]) -> list[Decoded]:
        entries = [self.entries[index] for index in indices]
        names = [entry.id for entry in entries]
        speech, audio = pool.kept(self.device)
        texts = np.empty((len(entries), len(self.conditions), len(self.systems), len(self.recognizers)), object)
        snrs: Sequence[float | None] = len(entries) * [None]
        estimator = None if self.adds_noise else self.front_ends.snr_estimator
        systems = sorted({*self.systems, estimator or UNPROCESSED})
        for place, condition in enumerate(self.conditions):
            noisy = speech.mixed(condition, names)
            keys = audio
            if self.adds_noise:
                keys = [fingerprint(*pair, self._condition_keys[place]) for pair in zip(audio, names, strict=True)]
            versions = self.front_ends.versions(noisy, keys, entries, systems)
            for system, (version, own_keys) in zip(systems, versions, strict=True):
                if system == estimator:
                    snrs = noisy.snrs(version)  # type: ignore[arg-type]
                for index, recognizer in enumerate(self.recognizers if system in self.systems else ()):
                    found = journal.transcripts(recognizer, version, own_keys, self.size)
                    texts[:, place, self.systems.index(system), index] = found
                    list(itertools.islice(steps, len(entries)))
        return list(map(Decoded, audio, snrs, texts))

    def decode(self, indices: Sequence[int], output: Path | None) -> list[Decoded]:
        """These utterances. The audio is mixed once, and cleaned once for all recognisers."""
        journal = Journal(output)
        sources = [source_of(self.entries[index]) for index in indices]
        decoded = []
        with (
            contextlib.closing(read_ahead(sources, RATE, pool_seconds(self.device))) as recordings,
            contextlib.closing(progress(range(len(sources) * self.cells), "Comparing")) as steps,
        ):
            next(steps, None)
            for own, pool in pools(zip(indices, map(clip_or_long, recordings), strict=True), self.device, self.size):
                decoded += self._decode_pool(own, pool, journal, steps)
        return decoded

    def head(self, index: int, condition: Condition, system: Setting) -> torch.Tensor:
        """The first 30 s of what the recognisers were given of an utterance."""
        entry = self.entries[index]
        is_long = self.utterances.outlines[index].samples > WINDOW
        speech, _ = read_pool([source_of(entry)], is_long).kept(self.device)
        noisy = speech.mixed(condition, [entry.id])
        if system.front_end not in self.front_ends.tools:
            noisy = noisy.heads()
        ((version, _),) = self.front_ends.versions(noisy, [""], [entry], [system])
        return version.heads().waveforms[0].cpu()
