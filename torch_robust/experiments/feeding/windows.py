"""Utterances joined to fill a recogniser's window, each in a room and a noise of its own."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torch_robust._utils.console import say
from torch_robust._utils.padding import pad
from torch_robust.data.corpora import Utterance
from torch_robust.data.manifests.utterances import outlines_of
from torch_robust.data.mixing import add_noise, pick, uniform
from torch_robust.data.noises import seeded
from torch_robust.data.read_speech import RATE
from torch_robust.data.rooms import reverberant
from torch_robust.experiments.feeding.augmentation import NoiseSource
from torch_robust.experiments.feeding.room_scenes import diffuse_tail
from torch_robust.experiments.feeding.scenes import sometimes
from torch_robust.experiments.schema import JointTraining

_MOST_TRIES = 6
_REFLECTIONS = -4, 12  # In dB above the direct sound.
_ROOM_SNR_GAIN = 10  # In dB: reverberation and loud noise together leave little to learn from.


class Windows(NamedTuple):
    noisy: Tensor
    clean: Tensor
    lengths: Tensor
    texts: list[str]

    def to(self, device: str) -> "Windows":
        return Windows(self.noisy.to(device), self.clean.to(device), self.lengths.to(device), self.texts)


def _in_a_room(speech: Tensor, generator: Generator) -> Tensor:
    response = diffuse_tail(generator)
    response *= 10 ** (uniform(*_REFLECTIONS, generator) / 20) / response.norm()
    response[0] = 1
    return reverberant(speech, response / response.norm())


class WindowMixer:
    """A batch depends on its key alone. Whisper costs the same for any length, so a full window trains it for free."""

    def __init__(
        self,
        utterances: Sequence[Utterance],
        noise: NoiseSource,
        recipe: JointTraining,
        size: int,
        text_share: Callable[[str], float],
    ) -> None:
        self.utterances = utterances
        self.noise = noise
        self.recipe = recipe
        self.size = size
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

    def _corrupted(self, speech: Tensor, generator: Generator) -> Tensor:
        noise = self.noise(len(speech), generator)
        snr = uniform(min(self.recipe.snrs), max(self.recipe.snrs), generator)
        if sometimes(self.recipe.rooms, generator):
            speech = _in_a_room(speech, generator)
            snr += _ROOM_SNR_GAIN
        return speech if noise is None else add_noise(speech, noise, snr, RATE)

    def __call__(self, key: object, items: Sequence[int], step: int) -> Windows:
        noisy = []
        clean = []
        texts = []
        for item in items:
            generator = seeded("window", key, step, item)
            chosen = self._chosen(generator)
            parts = [utterance.waveform for utterance in chosen]
            # A file may be a little longer than its header says.
            noisy.append(torch.cat([self._corrupted(part, generator) for part in parts])[: self.size])
            clean.append(torch.cat(parts)[: self.size])
            texts.append(" ".join(" ".join(utterance.words) for utterance in chosen))
        return Windows(pad(noisy)[0], *pad(clean), texts)
