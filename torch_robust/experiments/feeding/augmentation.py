"""Training batches with noise mixed in on the fly, and the losses that knowing the mixture's parts allows."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_robust._utils import processes
from torch_robust._utils.padding import valid_steps
from torch_robust._utils.precision import safe_log
from torch_robust.data.corpora import Utterance
from torch_robust.data.mixing import add_noise, excerpt, pick, uniform
from torch_robust.data.noises import seeded
from torch_robust.experiments.feeding.conditions import Batch
from torch_robust.experiments.feeding.material import Material
from torch_robust.mixtures.values import Mixture, over_frames

NOISE_KINDS = "none", "recorded", "varied"
_CLEAN_SHARE = 0.08
_TARGET_DEPTH = 6.0  # Nats (26 dB). Nothing so far below the observation can be recovered, so no loss asks for it.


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
        self.material, self.snrs, self.change = material, snrs, change
        lengths = {index: len(item.waveform) for index, item in enumerate(material.train) if len(material.clean[index])}
        self.order = sorted(lengths, key=lengths.__getitem__)
        self.size = min(size, len(self.order))
        if self.size < processes.world_size():
            raise ValueError(
                f"trainer.batch_size must be at least the {processes.world_size()} processes, got {self.size}"
            )
        self.recordings = [] if noise == "none" else list(material.noises("train_noises").values())
        self.clips = material.varied_noises if noise == "varied" else []

    def _mix(self, index: int, generator: torch.Generator) -> Utterance:
        utterance, rate = self.material.train[index], self.material.front_end.sample_rate
        speech = noisy = utterance.waveform if self.change is None else self.change(utterance.waveform, generator)
        pool = self.clips if self.clips and (not self.recordings or pick(4, generator)) else self.recordings
        if pool and uniform(0, 1, generator) > _CLEAN_SHARE:
            noise = excerpt(pool[pick(len(pool), generator)], len(speech), generator)
            noisy = add_noise(speech, noise, uniform(min(self.snrs), max(self.snrs), generator), rate)
        return utterance._replace(waveform=noisy, paired=speech)

    def indices(self, step: int) -> list[int]:
        """All processes' utterances: a random few from a random stretch of similar lengths, to spare padding."""
        generator, span = seeded("batch", self.material.seed, step), min(4 * self.size, len(self.order))
        start = min(max(pick(len(self.order) + span, generator) - span, 0), len(self.order) - span)
        return [self.order[start + place] for place in torch.randperm(span, generator=generator)[: self.size].tolist()]

    def __call__(self, step: int) -> Batch:
        mixed = [self._mix(i, seeded("mix", self.material.seed, step, i)) for i in processes.shard(self.indices(step))]
        return Batch(mixed, self.material.front_end)


def _floored(log_mel: Tensor, batch: Batch) -> Tensor:
    return torch.logaddexp(log_mel, batch.features[0] - _TARGET_DEPTH)


def clean_loss(cleaned: Tensor, batch: Batch) -> Tensor:
    """Mean squared error of each frame against the clean features, ``(batch, time)``."""
    return (_floored(cleaned, batch) - _floored(batch.oracle[0], batch)).square().mean(-1)


def noise_loss(noise: Mixture, batch: Batch) -> Tensor:
    """Negative log-likelihood of each frame's true noise, for one band and less a constant, ``(batch, time)``."""
    noisy, lengths = batch.features
    weights, means, variances = over_frames("noise", noise, noisy, valid_steps(noisy, lengths))
    misfit = (_floored(batch.oracle[1], batch)[:, :, None] - means).square() / variances + variances.log()
    return -(safe_log(weights) - 0.5 * misfit.sum(-1)).logsumexp(-1) / noisy.shape[-1]
