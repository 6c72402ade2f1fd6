"""Training batches with noise mixed in on the fly."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torch_robust._utils import processes
from torch_robust.data.batches import Batch
from torch_robust.data.corpora import Utterance
from torch_robust.data.mixing import add_noise, excerpt, pick, uniform
from torch_robust.data.noises import seeded
from torch_robust.training.material import Material
from torch_robust.training.sounds import any_noise
from torch_robust.training.workers import Ahead

_CLEAN_SHARE = 0.08
_BAND_MASKS = 2
_WIDEST_BANDS = 0.15  # As a share of all.
_FRAMES_A_MASK = 200
_WIDEST_FRAMES = 20

Change = Callable[[Tensor, int, torch.Generator], Tensor]
"""Of a waveform and its sample rate."""


def other_speed(speech: Tensor, sample_rate: int, generator: torch.Generator) -> Tensor:
    """Up to a tenth faster or slower, which also shifts the voice (Ko et al. 2015)."""
    length = round(len(speech) * uniform(0.9, 1.1, generator))
    return interpolate(speech[None, None], length, mode="linear")[0, 0]


def spec_augment(frames: int, bands: int, generator: torch.Generator) -> Tensor:
    """``(frames, bands)``, true in the stripes that SpecAugment hides (Park et al. 2019)."""
    hidden = torch.zeros(frames, bands, dtype=torch.bool)
    for _ in range(_BAND_MASKS):
        width = pick(int(_WIDEST_BANDS * bands) + 1, generator)
        start = pick(bands - width + 1, generator)
        hidden[:, start : start + width] = True
    for _ in range(frames // _FRAMES_A_MASK):
        width = pick(_WIDEST_FRAMES + 1, generator)
        start = pick(frames - width + 1, generator)
        hidden[start : start + width] = True
    return hidden


class NoiseSource:
    """Stretches of one of the kinds of noise that ``NoisyBatches`` names, and now and then None for clean speech."""

    def __init__(self, material: Material, kind: str) -> None:
        names = material.data.train_noises if kind in ("recorded", "varied") else []
        self.recordings = list(material.noises(names).values())
        self.clips = material.varied_noises if kind == "varied" else []
        self.sounds = material.sounds if kind == "general" else None

    def __call__(self, length: int, generator: torch.Generator) -> Tensor | None:
        use_clips = self.clips and (not self.recordings or pick(4, generator))
        pool = self.clips if use_clips else self.recordings
        if not (pool or self.sounds) or uniform(0, 1, generator) <= _CLEAN_SHARE:
            return None
        if self.sounds is not None:
            return any_noise(self.sounds, length, generator)
        return excerpt(pool[pick(len(pool), generator)], length, generator)


class _Mixer:
    """One process's utterances for each step. It goes to the workers, so it holds nothing that is on a device."""

    def __init__(self, material: Material, size: int, noise: str, snrs: Sequence[float], change: Change | None) -> None:
        self.train = material.train
        self.sample_rate = material.sample_rate
        self.seed = material.seed
        self.snrs = snrs
        self.change = change
        self.share = slice(processes.rank(), None, processes.world_size())
        lengths = [outline.samples for outline in material.outlines]
        usable = [index for index, length in enumerate(lengths) if length >= material.front_end.width]
        self.order = sorted(usable, key=lambda index: lengths[index])
        self.size = min(size, len(self.order))
        if self.size < processes.world_size():
            raise ValueError(
                f"trainer.batch_size must be at least the {processes.world_size()} processes, got {self.size}"
            )
        self._noise = NoiseSource(material, noise)

    def _mix(self, index: int, generator: torch.Generator) -> Utterance:
        utterance = self.train[index]
        speech = utterance.waveform
        if self.change is not None:
            speech = self.change(speech, self.sample_rate, generator)
        noisy = speech
        if (noise := self._noise(len(speech), generator)) is not None:
            snr = uniform(min(self.snrs), max(self.snrs), generator)
            noisy = add_noise(speech, noise, snr, self.sample_rate)
        return utterance._replace(waveform=noisy, paired=speech)

    def indices(self, step: int) -> list[int]:
        generator = seeded("batch", self.seed, step)
        span = min(4 * self.size, len(self.order))
        start = pick(len(self.order) + span, generator) - span
        start = min(max(start, 0), len(self.order) - span)
        positions = torch.randperm(span, generator=generator)[: self.size]
        return [self.order[start + place] for place in positions.tolist()]

    def __call__(self, step: int) -> list[Utterance]:
        return [self._mix(index, seeded("mix", self.seed, step, index)) for index in self.indices(step)[self.share]]


class NoisyBatches:
    """Step n always gets the same batch, and each process its share of it.

    Args:
        noise: "none"; "recorded", the training noises as they are; "varied", which also draws on the extra and
            synthetic noises, at other speeds and colours; or "general", all that the packaged front ends learnt from.
        snrs: The range in dB.
        change: Alters the speech before noise is added.
    """

    def __init__(
        self, material: Material, size: int, noise: str, snrs: Sequence[float] = (-5, 20), change: Change | None = None
    ) -> None:
        self.front_end = material.front_end
        self._mixer = _Mixer(material, size, noise, snrs, change)
        self._mixed = Ahead(self._mixer, material.workers)

    def indices(self, step: int) -> list[int]:
        """All processes' utterances: a random few from a random stretch of similar lengths, to spare padding."""
        return self._mixer.indices(step)

    def __call__(self, step: int) -> Batch:
        return Batch(self._mixed(step), self.front_end)
