"""Algonquin as a layer that owns its speech prior and likelihood."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.modules import Float32Module
from torch_robust.environment.inference import AlgonquinPosterior, algonquin
from torch_robust.environment.likelihood import InteractionLikelihood
from torch_robust.kernels.runtime.dispatch import BACKENDS
from torch_robust.mixtures.gaussian import GaussianMixture, diagonal_prior, positive
from torch_robust.mixtures.values import Mixture


class AlgonquinLayer(Float32Module):
    """Noisy log mel features to the posterior of clean speech (Kristjansson 2002, chapter 8).

    The prior, the likelihood's variances and the temperature are parameters; freeze any of them with
    ``requires_grad_(False)``.

    Args:
        speech: The diagonal prior of clean speech, as a module or as a value to start from.
        likelihood: ``InteractionLikelihood()`` unless given.
        iterations, temperature, damping, shortlist, backend: See ``functional.algonquin``.

    Example:
        >>> from torch_robust import GaussianMixture
        >>> from torch_robust.environment import QuietFramesNoise
        >>> layer = AlgonquinLayer(GaussianMixture(8, 23), temperature=3.0)
        >>> noisy = torch.randn(2, 50, 23)
        >>> posterior = layer(noisy, QuietFramesNoise()(noisy))
        >>> posterior.mean.sum().backward()
        >>> layer.speech.means.grad.shape
        torch.Size([8, 23])
    """

    def __init__(
        self,
        speech: GaussianMixture | Mixture,
        likelihood: InteractionLikelihood | None = None,
        *,
        iterations: int = 3,
        temperature: float = 1.0,
        damping: float = 0.0,
        shortlist: int | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.speech = diagonal_prior(speech)
        self.likelihood = InteractionLikelihood() if likelihood is None else likelihood
        self.iterations = checks.integer("iterations", iterations)
        self.damping = checks.number("damping", damping, minimum=0, below=1)
        self.shortlist = None if shortlist is None else checks.integer("shortlist", shortlist)
        self.backend = checks.choice("backend", backend, BACKENDS)
        checks.number("temperature", temperature, above=0)
        self.log_temperature = nn.Parameter(torch.tensor(math.log(temperature)))

    @property
    def temperature(self) -> Tensor:
        return positive(self.log_temperature)

    def settings(self) -> dict[str, Any]:
        """The keyword arguments that this layer gives ``functional.algonquin``."""
        return {
            "iterations": self.iterations,
            "error_variance": self.likelihood.error_variance,
            "phase_variance": self.likelihood.phase_variance,
            "exponent": self.likelihood.exponent,
            "temperature": self.temperature,
            "damping": self.damping,
            "shortlist": self.shortlist,
            "backend": self.backend,
        }

    def forward(
        self,
        noisy: Tensor,
        noise: Mixture,
        channel: Mixture | None = None,
        *,
        lengths: Tensor | None = None,
        component_probs: bool = False,
    ) -> AlgonquinPosterior:
        """Clean a batch.

        Args:
            noisy: ``(batch, time, bands)`` log mel.
            noise, channel: Shared, per utterance or per frame. No channel means h = 0.
            lengths: ``(batch,)`` frames, or None.
            component_probs: Also return the component posteriors, which take time x K of memory.

        Returns:
            An ``AlgonquinPosterior``, whose ``mean`` and ``variance`` are ``(batch, time, bands)``.
        """
        checks.features("noisy", noisy, self.speech.dimensions)
        speech = self.speech.mixture()
        return algonquin(
            noisy, speech, noise, channel, lengths=lengths, component_probs=component_probs, **self.settings()
        )
