"""Masks: 1 where speech dominates a cell and 0 where noise does. Soft masks lie between."""

import math

import torch
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.padding import masked, prepare
from torch_robust.mixtures.values import Estimate, Mixture, collapse, over_frames

NATS_PER_DB = math.log(10) / 10


def oracle_mask(speech: Tensor, noise: Tensor, *, threshold_db: float = 0.0) -> Tensor:
    """True where the true local SNR is above the threshold. It needs the log mel of speech and noise apart."""
    if speech.shape != noise.shape:
        raise ValueError(f"speech and noise must have one shape, got {tuple(speech.shape)} and {tuple(noise.shape)}")
    return speech - noise > checks.number("threshold_db", threshold_db) * NATS_PER_DB


def _decide(margin: Tensor, softness: float, valid: Tensor) -> Tensor:
    return masked((margin / softness).sigmoid() if softness else (margin > 0).to(margin.dtype), valid)


class NoiseMask(nn.Module):
    """Reliable where the observation, less the expected noise, stands ``threshold_db`` above that noise.

    Args:
        threshold_db: The local SNR asked for.
        deviations: Standard deviations of the noise's log power that are added to its mean.
        softness: Width in nats of a sigmoid in place of the step; above zero, gradients pass.
    """

    def __init__(self, *, threshold_db: float = 0.0, deviations: float = 1.0, softness: float = 0.0) -> None:
        super().__init__()
        self.threshold_db = checks.number("threshold_db", threshold_db)
        self.deviations = checks.number("deviations", deviations)
        self.softness = checks.number("softness", softness, minimum=0)

    def forward(self, noisy: Tensor, noise: Mixture, *, lengths: Tensor | None = None) -> Tensor:
        noisy, valid = prepare("noisy", noisy, lengths)
        mean, variance = collapse(*over_frames("noise", noise, noisy, valid))
        level = mean + self.deviations * variance.clamp_min(1e-10).sqrt() + math.log1p(10 ** (self.threshold_db / 10))
        return _decide(noisy - level, self.softness, valid)


class PosteriorMask(nn.Module):
    """Reliable where Algonquin's posterior puts the speech ``threshold_db`` above the noise.

    Args:
        layer: An ``AlgonquinLayer``, or a module that returns its ``.mean``, ``.noise_mean`` and ``.channel_mean``.
        threshold_db, softness: See ``NoiseMask``.
    """

    def __init__(self, layer: nn.Module, *, threshold_db: float = 0.0, softness: float = 0.0) -> None:
        super().__init__()
        self.layer = layer
        self.threshold_db = checks.number("threshold_db", threshold_db)
        self.softness = checks.number("softness", softness, minimum=0)

    def forward(self, noisy: Tensor, noise: Mixture, *, lengths: Tensor | None = None) -> Tensor:
        _, valid = prepare("noisy", noisy, lengths)
        posterior = self.layer(noisy, noise, lengths=lengths)
        snr = posterior.mean + posterior.channel_mean - posterior.noise_mean
        return _decide(snr - self.threshold_db * NATS_PER_DB, self.softness, valid)


class MaskedCleaner(nn.Module):
    """A mask estimator and a reconstruction as one cleaner, for ``RobustFrontEnd``.

    Args:
        mask: Called as ``mask(noisy, noise, lengths=...)``; it may be a network of your own.
        reconstruction: Called as ``reconstruction(noisy, mask, lengths=...)``.
        subtraction: A cleaner, such as ``SpectralSubtraction``, whose output replaces the reliable cells.
    """

    def __init__(self, mask: nn.Module, reconstruction: nn.Module, subtraction: nn.Module | None = None) -> None:
        super().__init__()
        self.mask, self.reconstruction, self.subtraction = mask, reconstruction, subtraction

    def forward(self, noisy: Tensor, noise: Mixture, *, lengths: Tensor | None = None) -> Estimate:
        mask = self.mask(noisy, noise, lengths=lengths)
        return self.reconstruction(
            subtract_reliable(self.subtraction, noisy, mask, noise, lengths), mask, lengths=lengths
        )


def subtract_reliable(
    subtraction: nn.Module | None, noisy: Tensor, mask: Tensor, noise: Mixture, lengths: Tensor | None
) -> Tensor:
    """Reliable cells after ``subtraction``; the others keep their observation as their bound."""
    if subtraction is None:
        return noisy
    noisy, _ = prepare("noisy", noisy, lengths)
    return torch.lerp(noisy, subtraction(noisy, noise, lengths=lengths).mean, mask.to(noisy.dtype))
