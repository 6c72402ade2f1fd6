"""A hybrid network, trained end to end through the inference core."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_robust._utils import checks, processes
from torch_robust._utils.padding import pad, valid_steps
from torch_robust._utils.precision import safe_log
from torch_robust.environment.layer import AlgonquinLayer
from torch_robust.experiments.feeding.augmentation import NOISE_KINDS, NoisyBatches, clean_loss, noise_loss
from torch_robust.experiments.feeding.conditions import Batch
from torch_robust.experiments.feeding.material import Material
from torch_robust.experiments.fitting.gradient_loop import Schedule, optimize
from torch_robust.experiments.systems.base import System, dev_accuracies
from torch_robust.mixtures.values import Estimate, Mixture
from torch_robust.recognition.neural import AcousticNetwork
from torch_robust.recognition.recognizer import Recognizer

_PARTS = "speech", "likelihood", "temperature"


class NeuralSystem(System):
    """The network learns the states that ``recognizer`` aligns to the clean speech.

    Args:
        trainer: The fields of ``Schedule``.
        noise: See ``NoisyBatches``.
        trainable: Which of the Algonquin layer's "speech", "likelihood" and "temperature" learn.
        clean_weight: Of the squared error between the cleaned and the clean features.
        noise_weight: Of the true noise's negative log-likelihood under the noise estimate.
    """

    log_prior: Tensor

    def __init__(
        self,
        recognizer: Recognizer,
        trainer: Mapping[str, Any],
        cleaner: nn.Module | None = None,
        noise_estimator: nn.Module | None = None,
        *,
        width: int = 128,
        layers: int = 5,
        noise: str = "varied",
        trainable: Sequence[str] = (),
        clean_weight: float = 0.0,
        noise_weight: float = 0.0,
    ) -> None:
        super().__init__()
        if (cleaner is None) != (noise_estimator is None):
            raise ValueError("give both a cleaner and a noise_estimator, or neither")
        self.recognizer, self.cleaner, self.noise_estimator = recognizer, cleaner, noise_estimator
        states = recognizer.words.size
        self.network = AcousticNetwork(
            recognizer.features.bands, states, cleaned=cleaner is not None, width=width, layers=layers
        )
        self.schedule, self.noise = Schedule(**trainer), checks.choice("noise", noise, NOISE_KINDS)
        self.clean_weight = checks.number("clean_weight", clean_weight, minimum=0)
        self.noise_weight = checks.number("noise_weight", noise_weight, minimum=0)
        self.trainable = [checks.choice("each of trainable", part, _PARTS) for part in trainable]
        self.register_buffer("log_prior", torch.zeros(states))
        for layer in (module for module in self.modules() if isinstance(module, AlgonquinLayer)):
            layer.speech.requires_grad_("speech" in trainable)
            layer.likelihood.requires_grad_("likelihood" in trainable)
            layer.log_temperature.requires_grad_("temperature" in trainable)

    def _infer(self, batch: Batch) -> tuple[Tensor, Estimate | None, Mixture | None]:
        noisy, lengths = batch.features
        noise = None if self.noise_estimator is None else self.noise_estimator(noisy, lengths)
        estimate = None if self.cleaner is None else self.cleaner(noisy, noise, lengths=lengths)
        return self.network(noisy, estimate, lengths=lengths), estimate, noise

    def scores(self, batch: Batch) -> Tensor:
        return self._infer(batch)[0] - self.log_prior

    def forward(self, batch: Batch, states: Tensor, frames: float) -> Tensor:
        """The loss, summed over this process's frames and divided by ``frames``."""
        log_probs, estimate, noise = self._infer(batch)
        valid = valid_steps(*batch.features)
        losses = -log_probs.gather(2, states.clamp_min(0)[..., None])[..., 0] * (states >= 0)
        if estimate is not None and self.clean_weight:
            losses = losses + self.clean_weight * clean_loss(estimate.mean, batch)
        if noise is not None and self.noise_weight:
            losses = losses + self.noise_weight * noise_loss(noise, batch)
        return (losses * valid).sum() / frames

    def learn(self, material: Material, name: str) -> None:
        super().learn(material, name)
        labels = material.alignments(self.recognizer)
        counts = torch.bincount(torch.cat(labels) + 1, minlength=len(self.log_prior) + 1)[1:] + 1
        self.log_prior.copy_(safe_log(counts / counts.sum()))
        batches = NoisyBatches(material, self.schedule.batch_size, self.noise)

        def batch_at(step: int) -> tuple[Batch, Tensor, float]:
            chosen = [labels[index] for index in batches.indices(step)]
            # DDP averages gradients, so each process divides by the mean count of frames, not by its own.
            return (
                batches(step),
                pad(processes.shard(chosen))[0],
                sum(map(len, chosen)) / processes.world_size(),
            )

        def dev_score() -> float:
            return float(dev_accuracies(self, material, [10, 30, 60]).max())

        settings = self.noise, self.trainable, self.clean_weight, self.noise_weight
        identity = material.identity(self), settings
        optimize(self, batch_at, dev_score, self.schedule, material.output_dir / "training" / name, identity)
