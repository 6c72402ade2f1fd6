"""How speech, channel and noise combine into a log mel observation (Kristjansson 2002, chapter 5)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.precision import widened
from torch_robust.mixtures.gaussian import positive


class Interaction(NamedTuple):
    """The distribution of the observation, and its slope there."""

    mean: Tensor
    variance: Tensor
    speech_share: Tensor
    """Derivative of the mean with respect to speech; one minus it is that for noise."""


def interaction(
    speech: Tensor,
    noise: Tensor,
    *,
    error_variance: Tensor | float = 0.0,
    phase_variance: Tensor | float = 0.0,
    exponent: float = 1.0,
) -> Interaction:
    """p(y | x + h, n) for broadcastable log powers. Powers add after being raised to ``exponent``."""
    gap = exponent * (widened(speech) - widened(noise))
    # (5.20): y = n + log(1 + exp(x + h - n)), whose slope in x is (8.3).
    mean = noise + nn.functional.softplus(gap, threshold=40) / exponent
    share = gap.sigmoid()
    # Psi of (5.25), and psi / cosh²((n - x - h) / 2) of (5.34), where the thesis leaves the half out.
    variance = error_variance + 4 * share * (1 - share) * phase_variance
    return Interaction(mean, variance, share)


class InteractionLikelihood(Float32Module):
    """A Gaussian about ``logaddexp(speech + channel, noise)`` with learnable variances (Kristjansson 2002, 5.3).

    Args:
        error_variance: The fixed part of the variance (Psi).
        phase_variance: The part that comes from the unknown phase (psi). It counts in full where speech
            and noise are equally strong, and fades as one dominates. 0 gives the fixed-variance model.
        exponent: 1 adds powers and 0.5 adds magnitudes.
        bands: Learn a variance for each of so many bands, instead of one for all.

    Example:
        >>> likelihood = InteractionLikelihood(phase_variance=0.1)
        >>> likelihood.predict(speech=torch.zeros(1), noise=torch.zeros(1)).mean  # Equal powers add up to twice one.
        tensor([0.6931])
    """

    log_phase_variance: Tensor | None

    def __init__(
        self,
        *,
        error_variance: float = 0.05,
        phase_variance: float = 0.0,
        exponent: float = 1.0,
        bands: int = 1,
    ) -> None:
        super().__init__()
        self.exponent = checks.number("exponent", exponent, above=0)
        shape = (checks.integer("bands", bands),)
        error = checks.number("error_variance", error_variance, above=0)
        phase = checks.number("phase_variance", phase_variance, minimum=0)
        self.log_error_variance = nn.Parameter(torch.full(shape, math.log(error)))
        self.log_phase_variance = nn.Parameter(torch.full(shape, math.log(phase))) if phase else None

    @property
    def error_variance(self) -> Tensor:
        return positive(self.log_error_variance)

    @property
    def phase_variance(self) -> Tensor:
        if self.log_phase_variance is None:
            return torch.zeros_like(self.error_variance)
        return positive(self.log_phase_variance)

    def predict(self, speech: Tensor, noise: Tensor, channel: Tensor | None = None) -> Interaction:
        """The distribution of the observation for broadcastable ``(..., bands)`` log powers."""
        return interaction(
            speech if channel is None else speech + channel,
            noise,
            error_variance=self.error_variance,
            phase_variance=self.phase_variance,
            exponent=self.exponent,
        )

    def forward(self, noisy: Tensor, speech: Tensor, noise: Tensor, channel: Tensor | None = None) -> Tensor:
        """Score an observation.

        Args:
            noisy, speech, noise, channel: Broadcastable ``(..., bands)`` log powers. No channel means h = 0.

        Returns:
            The log density of each cell of ``noisy``, ``(..., bands)``.
        """
        for name, tensor in (("noisy", noisy), ("speech", speech), ("noise", noise)):
            checks.floating(name, tensor)
        mean, variance, _ = self.predict(speech, noise, channel)
        return -0.5 * ((noisy - mean).square() / variance + (2 * math.pi * variance).log())
