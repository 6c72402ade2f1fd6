"""A hybrid network, trained end to end through the inference core."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.padding import valid_steps
from torch_robust._utils.precision import safe_log
from torch_robust.data.batches import Batch
from torch_robust.environment.layer import AlgonquinLayer
from torch_robust.experiments.systems.base import System, dev_accuracies
from torch_robust.mixtures.values import Estimate, Mixture
from torch_robust.recognition.neural import AcousticNetwork
from torch_robust.recognition.recognizer import Recognizer
from torch_robust.training.fitter import Fitter
from torch_robust.training.loop import train
from torch_robust.training.losses.log_mel import clean_loss, noise_loss
from torch_robust.training.material import NOISE_KINDS
from torch_robust.training.schedule import Schedule
from torch_robust.training.tasks.aligned import AlignedTask
from torch_robust.training.utterances import NoisyBatches

_PARTS = "speech", "likelihood", "temperature"


class NeuralSystem(System):
    """The network learns the states that ``recognizer`` aligns to the clean speech.

    Args:
        recognizer: Aligns the clean speech, and lends its word models for decoding.
        trainer: The keys of the ``trainer`` config.
        cleaner, noise_estimator: Both or neither. The network also gets the cleaner's mean and variance.
        width, layers: Of the network.
        noise: In training: "none", "recorded" or "varied".
        trainable: Which of the Algonquin layer's "speech", "likelihood" and "temperature" learn.
        clean_weight: Of the squared error between the cleaned and the clean features.
        noise_weight: Of the true noise's negative log-likelihood under the noise estimate.

    Example:
        >>> from torch_robust.features import RecognizerFeatures
        >>> from torch_robust.recognition import Recognizer
        >>> NeuralSystem(Recognizer(["yes", "no"], RecognizerFeatures(23)), {"steps": 100}).schedule.steps
        100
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
        self.recognizer = recognizer
        self.cleaner = cleaner
        self.noise_estimator = noise_estimator
        states = recognizer.words.size
        self.network = AcousticNetwork(
            recognizer.features.bands, states, cleaned=cleaner is not None, width=width, layers=layers
        )
        self.schedule = Schedule(**trainer)
        self.noise = checks.choice("noise", noise, NOISE_KINDS)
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

    def estimate(self, batch: Batch) -> Estimate | None:
        _, estimate, _ = self._infer(batch)
        return estimate

    def scores(self, batch: Batch) -> Tensor:
        log_probs, _, _ = self._infer(batch)
        return log_probs - self.log_prior

    def forward(self, batch: Batch, states: Tensor, frames: float) -> Tensor:
        """The training loss.

        Args:
            batch: Noisy speech, paired with its source.
            states: ``(batch, time)`` targets; -1 where there is none.
            frames: What the sum over this process's frames is divided by.

        Returns:
            A scalar.
        """
        log_probs, estimate, noise = self._infer(batch)
        valid = valid_steps(*batch.features)
        losses = -log_probs.gather(2, states.clamp_min(0)[..., None])[..., 0] * (states >= 0)
        if estimate is not None and self.clean_weight:
            losses = losses + self.clean_weight * clean_loss(estimate.mean, batch)
        if noise is not None and self.noise_weight:
            losses = losses + self.noise_weight * noise_loss(noise, batch)
        return (losses * valid).sum() / frames

    def learn(self, fitter: Fitter, name: str) -> None:
        identity = fitter.identity(self)
        super().learn(fitter, name)
        labels = fitter.alignments(self.recognizer)
        aligned = torch.cat(labels)
        counts = torch.bincount(aligned[aligned >= 0], minlength=len(self.log_prior)) + 1
        self.log_prior.copy_(safe_log(counts / counts.sum()))
        batches = NoisyBatches(fitter.material, self.schedule.batch_size, fitter.material.simulator(self.noise))

        def accuracy() -> float:
            return float(dev_accuracies(self, fitter.tuning, [10, 30, 60]).max())

        task = AlignedTask(self, identity, batches, labels, [len(states) for states in labels], accuracy)
        train(task, self.schedule, fitter.output_dir / "training" / name)
