"""Training batches with noise mixed in on the fly."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_robust._utils import processes
from torch_robust.data.corpora import Utterance
from torch_robust.data.mixing import add_noise, excerpt, pick, uniform
from torch_robust.data.noises import seeded
from torch_robust.experiments.feeding.batches import Batch
from torch_robust.experiments.feeding.material import Material

NOISE_KINDS = "none", "recorded", "varied"
_CLEAN_SHARE = 0.08


class NoisyBatches:
    """Step n always gets the same batch, and each process its share of it.

    Args:
        noise: "none"; "recorded", the training noises as they are; or "varied", which also draws on
            the extra and synthetic noises, at other speeds and colours.
        snrs: The range in dB.
        change: Alters the speech before noise is added.
    """

    def __init__(
        self,
        material: Material,
        size: int,
        noise: str,
        snrs: Sequence[float] = (-5, 20),
        change: Callable[[Tensor, torch.Generator], Tensor] | None = None,
    ) -> None:
        self.material = material
        self.snrs = snrs
        self.change = change
        usable = [index for index, frames in enumerate(material.clean) if len(frames)]
        self.order = sorted(usable, key=lambda index: len(material.train[index].waveform))
        self.size = min(size, len(self.order))
        if self.size < processes.world_size():
            raise ValueError(
                f"trainer.batch_size must be at least the {processes.world_size()} processes, got {self.size}"
            )
        self.recordings = [] if noise == "none" else list(material.noises(material.data.train_noises).values())
        self.clips = material.varied_noises if noise == "varied" else []

    def _mix(self, index: int, generator: torch.Generator) -> Utterance:
        utterance = self.material.train[index]
        speech = noisy = utterance.waveform if self.change is None else self.change(utterance.waveform, generator)
        use_clips = self.clips and (not self.recordings or pick(4, generator))
        pool = self.clips if use_clips else self.recordings
        if pool and uniform(0, 1, generator) > _CLEAN_SHARE:
            noise = excerpt(pool[pick(len(pool), generator)], len(speech), generator)
            snr = uniform(min(self.snrs), max(self.snrs), generator)
            noisy = add_noise(speech, noise, snr, self.material.sample_rate)
        return utterance._replace(waveform=noisy, paired=speech)

    def indices(self, step: int) -> list[int]:
        """All processes' utterances: a random few from a random stretch of similar lengths, to spare padding."""
        generator = seeded("batch", self.material.seed, step)
        span = min(4 * self.size, len(self.order))
        start = pick(len(self.order) + span, generator) - span
        start = min(max(start, 0), len(self.order) - span)
        places = torch.randperm(span, generator=generator)[: self.size]
        return [self.order[start + place] for place in places.tolist()]

    def __call__(self, step: int) -> Batch:
        mixed = [self._mix(i, seeded("mix", self.material.seed, step, i)) for i in processes.shard(self.indices(step))]
        return Batch(mixed, self.material.front_end)
