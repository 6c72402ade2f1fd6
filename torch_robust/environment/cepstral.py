"""Algonquin with a prior that is diagonal in cepstra, and so correlated across bands (Kristjansson 2002, D.3)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.padding import prepare
from torch_robust._utils.precision import full_precision, safe_log
from torch_robust._utils.products import with_full_products
from torch_robust.features.cepstra import dct_matrix
from torch_robust.kernels.cepstral import op
from torch_robust.kernels.cepstral.layout import Arguments
from torch_robust.mixtures.gaussian import GaussianMixture
from torch_robust.mixtures.values import Estimate, Mixture, collapse, per_utterance


class CepstralAlgonquin(Float32Module):
    """Full-matrix Algonquin on truncated cepstra (Kristjansson 2002, appendix D.3).

    Input and output are log mel, the output smoothed. Matrices make a component costly. On the CPU and without
    gradients, a kernel iterates all of them; otherwise plain torch does, and a shortlist saves it much time.

    Args:
        bands: Of the log mel input.
        components, cepstra: Size of the prior.
        shortlist: Iterate only so many components a frame, the best after the first pass; None for all.
        noise_correlation: Between neighbouring bands of the noise; it decays geometrically with distance.
        iterations, error_variance, temperature, exponent: See ``functional.algonquin``.

    Example:
        >>> from torch_robust.environment import QuietFramesNoise
        >>> cleaner = CepstralAlgonquin(23, components=8).fit([torch.randn(500, 23)])
        >>> noisy = torch.randn(2, 50, 23)
        >>> cleaner(noisy, QuietFramesNoise()(noisy)).mean.shape
        torch.Size([2, 50, 23])
    """

    dct: Tensor

    def __init__(
        self,
        bands: int,
        *,
        components: int = 128,
        cepstra: int = 13,
        shortlist: int | None = 8,
        noise_correlation: float = 0.5,
        iterations: int = 2,
        error_variance: float = 0.05,
        temperature: float = 1.0,
        exponent: float = 1.0,
    ) -> None:
        super().__init__()
        self.speech = GaussianMixture(components, cepstra)
        self.shortlist = components if shortlist is None else min(checks.integer("shortlist", shortlist), components)
        self.noise_correlation = checks.number("noise_correlation", noise_correlation, minimum=0, below=1)
        self.iterations = checks.integer("iterations", iterations)
        self.error_variance = checks.number("error_variance", error_variance, minimum=1e-3)
        self.temperature = checks.number("temperature", temperature, above=0)
        self.exponent = checks.number("exponent", exponent, above=0)
        self.register_buffer("dct", dct_matrix(checks.integer("bands", bands), cepstra), persistent=False)

    @with_full_products
    def fit(self, utterances: Sequence[Tensor]) -> "CepstralAlgonquin":
        """Fit the prior to clean ``(time, bands)`` log mel, and return the module."""
        self.speech.fit(torch.cat(list(utterances)).to(self.dct) @ self.dct)
        return self

    def _cepstral_noise(self, noise: Mixture) -> tuple[Tensor, Tensor]:
        """The mean ``(batch, C)`` and covariance ``(batch, C, C)`` of a log mel mixture."""
        mean, variance = collapse(*noise)
        dct = self.dct.to(mean.dtype)
        band = torch.arange(dct.shape[0], dtype=dct.dtype, device=dct.device)
        correlation = self.noise_correlation ** (band[:, None] - band).abs()
        scaled = variance.clamp_min(1e-10).sqrt()[..., None] * dct
        return mean @ dct, scaled.mT @ correlation @ scaled

    @full_precision
    def forward(self, noisy: Tensor, noise: Mixture, *, lengths: Tensor | None = None) -> Estimate:
        """Clean a batch.

        Args:
            noisy: ``(batch, time, bands)`` log mel.
            noise: In log mel, shared or per utterance. It counts as one Gaussian.
            lengths: ``(batch,)`` frames, or None.

        Returns:
            The clean speech's ``mean`` and ``variance``, each ``(batch, time, bands)``.
        """
        noisy, valid = prepare("noisy", noisy, lengths, self.dct.shape[0])
        dct = self.dct.to(noisy.dtype)
        weights, means, variances = (part.to(noisy.dtype) for part in self.speech.mixture())
        noise_mean, noise_covariance = self._cepstral_noise(per_utterance("noise", noise, noisy, valid))
        arguments = Arguments(
            noisy=noisy @ dct,
            valid=valid,
            noise_mean=noise_mean,
            noise_covariance=noise_covariance,
            log_weights=safe_log(weights),
            means=means,
            variances=variances,
            dct=dct,
            shortlist=self.shortlist,
            iterations=self.iterations,
            error_variance=self.error_variance,
            temperature=self.temperature,
            exponent=self.exponent,
        )
        return Estimate(*op.clean(arguments))
