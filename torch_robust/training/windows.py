"""Utterances joined to fill a recogniser's window, each in a room and a noise of its own."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torch_robust._utils.console import say
from torch_robust._utils.padding import pad
from torch_robust.data.corpora import Utterance
from torch_robust.data.manifests.utterances import outlines_of
from torch_robust.data.mixing import pick
from torch_robust.data.noises import seeded
from torch_robust.data.read_speech import RATE
from torch_robust.simulation import Simulator
from torch_robust.simulation.draws import seeds_of

_MOST_TRIES = 6


class Windows(NamedTuple):
    noisy: Tensor
    clean: Tensor
    lengths: Tensor
    texts: list[str]


class Filling(NamedTuple):
    """The utterances of one window, each with the seed of its scene."""

    utterances: list[Utterance]
    seeds: list[int]

    @property
    def text(self) -> str:
        return " ".join(" ".join(utterance.words) for utterance in self.utterances)


class WindowReader:
    """A batch depends on its key alone. Whisper costs the same for any length, so a full window trains it for free."""

    def __init__(self, utterances: Sequence[Utterance], size: int, text_share: Callable[[str], float]) -> None:
        self.utterances = utterances
        self.usable = []
        for index, outline in enumerate(outlines_of(utterances)):
            share = max(outline.samples / size, text_share(" ".join(outline.words)))
            if outline.samples >= RATE // 10 and share <= 1:
                self.usable.append((index, share))
        limits = f"under 0.1 s, over {size // RATE} s, or have more words than the recogniser takes"
        if not self.usable:
            raise ValueError(f"all train or all dev utterances are {limits}; cut them")
        if len(self.usable) < len(utterances):
            say(f"Leaving out {len(utterances) - len(self.usable)} of {len(utterances)} utterances, which are {limits}")

    def _chosen(self, generator: Generator) -> list[Utterance]:
        """The number of tries varies, since the recogniser must also stay used to windows that are mostly padding."""
        chosen = []
        free = 1.0
        for _ in range(1 + pick(_MOST_TRIES, generator)):
            index, share = self.usable[pick(len(self.usable), generator)]
            if share <= free:
                chosen.append(self.utterances[index])
                free -= share
        return chosen

    def __call__(self, key: object, items: Sequence[int], step: int) -> list[Filling]:
        fillings = []
        for item in items:
            chosen = self._chosen(seeded("window", key, step, item))
            fillings.append(Filling(chosen, seeds_of((key, step, item), range(len(chosen)))))
        return fillings


def simulated_windows(fillings: Sequence[Filling], simulator: Simulator, size: int, device: str) -> Windows:
    """All utterances go through the simulator as one batch, and are then joined."""
    parts = list(itertools.chain.from_iterable(filling.utterances for filling in fillings))
    seeds = list(itertools.chain.from_iterable(filling.seeds for filling in fillings))
    clean, lengths = pad([part.waveform for part in parts], torch.device(device))
    pairs = torch.stack([simulator(clean, lengths, seed=seeds).noisy, clean], 2)
    rows = (pair[: len(part.waveform)] for pair, part in zip(pairs, parts, strict=True))
    # A file may be a little longer than its header says.
    windows = [torch.cat(list(itertools.islice(rows, len(filling.seeds))))[:size] for filling in fillings]
    joined, lengths = pad(windows)
    texts = [filling.text for filling in fillings]
    return Windows(joined[..., 0].contiguous(), joined[..., 1].contiguous(), lengths, texts)
