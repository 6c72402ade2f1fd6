"""Algonquin with a prior that is diagonal in cepstra, and so correlated across bands (Kristjansson 2002, D.3)."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_robust._utils import checks
from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.padding import masked, prepare
from torch_robust._utils.precision import full_precision, safe_log
from torch_robust.features.cepstra import dct_matrix
from torch_robust.mixtures.gaussian import GaussianMixture
from torch_robust.mixtures.linalg import affine, half_log_determinant, identity_like, invert_lower
from torch_robust.mixtures.values import Estimate, Mixture, collapse, per_utterance


class CepstralAlgonquin(Float32Module):
    """Full-matrix Algonquin on truncated cepstra (Kristjansson 2002, appendix D.3).

    Input and output are log mel, the output smoothed. Matrices make a component costly, so a shortlist saves much time.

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

    @full_precision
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

    def _linearise(
        self, gap: Tensor, shift: Tensor, v_x: Tensor, noise_covariance: Tensor, is_last: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Expand where x - n lies ``shift`` from its prior mean ``gap``; the two meet only through that difference.

        Returns the mean of y - mu_n, the Cholesky factor of its covariance S, and its covariance with x - n or, in the
        last pass, with x. Equation numbers are those of Kristjansson (2002).
        """
        dct = self.dct.to(gap.dtype)
        # (5.24): y = C g(C⁻¹ x, C⁻¹ n), so the Jacobian in x is J = C diag(a) C⁻¹, and that in n is I - J.
        point = self.exponent * (gap + shift) @ dct.T
        a = point.sigmoid()
        outer_products = (dct[:, :, None] * dct[:, None]).flatten(1)
        jacobian = (a @ outer_products).unflatten(-1, (dct.shape[1], -1))
        # (8.2): the mean of y is g(eta) + G (mu - eta).
        predicted = (softplus(point, threshold=40) / self.exponent - a * (shift @ dct.T)) @ dct
        identity = identity_like(jacobian)
        with_speech = jacobian * v_x[..., None, :]
        with_noise = ((identity - jacobian).flatten(1, -2) @ noise_covariance).view_as(jacobian)
        with_gap = with_speech - with_noise
        # S = G Sigma Gᵀ + Psi. The error variance keeps it positive definite, so it needs no safeguard.
        factor = torch.linalg.cholesky_ex(with_gap @ jacobian + with_noise + self.error_variance * identity).L
        return predicted, factor, with_speech if is_last else with_gap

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
        log_weights = safe_log(weights)
        gaps = means - noise_mean[:, None]
        items = torch.arange(gaps.shape[0], device=gaps.device)[:, None, None]

        # The first pass expands at the prior means, so one model serves all of an utterance's frames.
        first = self._linearise(gaps, torch.zeros_like(gaps), variances, noise_covariance, self.iterations == 1)
        first_predicted, first_factor, first_link = first
        whiten = invert_lower(first_factor)
        first_gain = whiten @ first_link
        offsets = -(whiten @ first_predicted[..., None])[..., 0]
        first_log_determinant = half_log_determinant(first_factor)

        def clean_frames(excess: Tensor) -> tuple[Tensor, ...]:
            whitened = affine(excess, whiten, offsets)
            evidence = -0.5 * whitened.square().sum(-1) - first_log_determinant[:, None]
            best = (log_weights + evidence / self.temperature).topk(self.shortlist).indices
            v_x = variances[best]
            evidence = evidence.gather(2, best)
            gain = first_gain[items, best]
            whitened = whitened.gather(2, best[..., None].expand_as(v_x))[..., None]
            for remaining in reversed(range(self.iterations - 1)):
                # (8.20): eta = mu + Sigma Gᵀ S⁻¹ r is the next expansion point.
                shift = (gain * whitened).sum(-2)
                predicted, factor, link = self._linearise(
                    gaps[items, best], shift, v_x, noise_covariance, not remaining
                )
                residual = excess[:, :, None] - predicted
                solved = torch.linalg.solve_triangular(factor, torch.cat([link, residual[..., None]], -1), upper=False)
                gain = solved[..., :-1]
                whitened = solved[..., -1:]
                # (8.17): gamma = N(r; 0, S).
                evidence = -0.5 * whitened.square().sum((-2, -1)) - half_log_determinant(factor)
            # (8.18), (8.15) and (8.16), the last two taken back to log mel.
            probs = (log_weights[best] + evidence / self.temperature).softmax(-1)
            centres = (means[best] + (gain * whitened).sum(-2)) @ dct.T
            spreads = v_x @ dct.T.square() - (gain @ dct.T).square().sum(-2)
            return tuple(collapse(probs, centres, spreads.clamp_min(0)))

        cost = gaps.shape[0] * (means.numel() + self.shortlist * dct.numel()) // 4
        mean, variance = in_chunks(clean_frames, noisy @ dct - noise_mean[:, None], cost=cost, dim=1)
        return Estimate(masked(mean, valid), masked(variance, valid))
