"""Algonquin with a prior that is diagonal in cepstra, and so correlated across bands (Kristjansson 2002, D.3)."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.padding import masked, prepare
from torch_robust._utils.precision import full_precision, safe_log
from torch_robust._utils.products import with_full_products
from torch_robust.environment.likelihood import interaction
from torch_robust.features.cepstra import dct_matrix
from torch_robust.mixtures.gaussian import GaussianMixture
from torch_robust.mixtures.linalg import half_log_determinant, identity_like, invert_lower
from torch_robust.mixtures.values import Estimate, Mixture, collapse, per_utterance


@full_precision
def cepstral_interaction(speech: Tensor, noise: Tensor, dct: Tensor, exponent: float) -> tuple[Tensor, Tensor]:
    """Noisy cepstra ``(..., C)`` and their Jacobian in the speech ``(..., C, C)``; in the noise it is I minus that."""
    # (5.24): y = C g(C⁻¹ x, C⁻¹ n), so the Jacobian is C diag(a) C⁻¹.
    mean, _, share = interaction(speech @ dct.T, noise @ dct.T, exponent=exponent)
    outer_products = (dct[:, :, None] * dct[:, None]).flatten(1)
    return mean @ dct, (share @ outer_products).unflatten(-1, (dct.shape[1], -1))


class _Linearised(NamedTuple):
    """The observation about one expansion point. All but the first are ``(..., C, C)``."""

    predicted: Tensor
    to_speech: Tensor
    """G_x, its Jacobian in the speech; likewise for the noise."""
    to_noise: Tensor
    with_speech: Tensor
    """G_x Sigma_x, its covariance with the speech; likewise for the noise."""
    with_noise: Tensor
    factor: Tensor
    """The Cholesky factor of its own covariance."""


class CepstralAlgonquin(Float32Module):
    """Full-matrix Algonquin on truncated cepstra (Kristjansson 2002, appendix D.3).

    Input and output are log mel, the output smoothed. Matrices make a component costly, so each frame iterates only
    those that score best at first.

    Args:
        bands: Of the log mel input.
        components, cepstra: Size of the prior.
        shortlist: Components iterated for each frame.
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
        shortlist: int = 8,
        noise_correlation: float = 0.5,
        iterations: int = 2,
        error_variance: float = 0.05,
        temperature: float = 1.0,
        exponent: float = 1.0,
    ) -> None:
        super().__init__()
        self.speech = GaussianMixture(components, cepstra)
        self.shortlist = min(checks.integer("shortlist", shortlist), components)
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

    def _linearise(self, x: Tensor, n: Tensor, v_x: Tensor, noise_covariance: Tensor) -> _Linearised:
        predicted, to_speech = cepstral_interaction(x, n, self.dct.to(x.dtype), self.exponent)
        to_noise = identity_like(to_speech) - to_speech
        with_speech = to_speech * v_x[..., None, :]
        with_noise = (to_noise.flatten(1, -2) @ noise_covariance).view_as(to_noise)
        # S = G Sigma Gᵀ + Psi. The error variance keeps it positive definite, so it needs no safeguard.
        covariance = with_speech @ to_speech + with_noise @ to_noise + self.error_variance * identity_like(to_speech)
        factor = torch.linalg.cholesky_ex(covariance).L
        return _Linearised(predicted, to_speech, to_noise, with_speech, with_noise, factor)

    def _cepstral_noise(self, noise: Mixture) -> tuple[Tensor, Tensor]:
        """The mean ``(batch, 1, C)`` and covariance ``(batch, C, C)`` of a log mel mixture."""
        mean, variance = collapse(*noise)
        dct = self.dct.to(mean.dtype)
        band = torch.arange(dct.shape[0], dtype=dct.dtype, device=dct.device)
        correlation = self.noise_correlation ** (band[:, None] - band).abs()
        scaled = variance.clamp_min(1e-10).sqrt()[..., None] * dct
        return (mean @ dct)[:, None], scaled.mT @ correlation @ scaled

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
        log_weights = safe_log(weights)
        mu_n, noise_covariance = self._cepstral_noise(per_utterance("noise", noise, noisy, valid))

        # The first pass expands at the prior means, so one model serves all of an utterance's frames.
        first = self._linearise(means, mu_n, variances, noise_covariance)
        whiten = invert_lower(first.factor)
        first_log_determinant = half_log_determinant(first.factor)
        offsets = (whiten @ first.predicted[..., None])[..., 0]
        gains = torch.cat([whiten @ first.with_speech, whiten @ first.with_noise], -1)
        items = torch.arange(noisy.shape[0], device=noisy.device)[:, None, None]

        def clean(y: Tensor) -> tuple[Tensor, ...]:
            whitened = (y @ whiten.flatten(1, 2).mT).unflatten(-1, offsets.shape[1:]) - offsets[:, None]
            evidence = -0.5 * whitened.square().sum(-1) - first_log_determinant[:, None]
            best = (log_weights + evidence / self.temperature).topk(self.shortlist).indices
            mu_x = means[best]
            v_x = variances[best]
            evidence = evidence.gather(2, best)
            gain = gains[items, best]
            whitened = whitened.gather(2, best[..., None].expand_as(mu_x))[..., None]
            for _ in range(self.iterations - 1):
                # (8.20): eta = mu + Sigma Gᵀ S⁻¹ r is the next expansion point.
                move_x, move_n = (gain * whitened).sum(-2).chunk(2, -1)
                model = self._linearise(mu_x + move_x, mu_n[:, None] + move_n, v_x, noise_covariance)
                # (8.2): r = y - g(eta) - G (mu - eta).
                moved = (model.to_speech * move_x[..., None, :] + model.to_noise * move_n[..., None, :]).sum(-1)
                residual = y[:, :, None] - model.predicted + moved
                stacked = torch.cat([model.with_speech, model.with_noise, residual[..., None]], -1)
                solved = torch.linalg.solve_triangular(model.factor, stacked, upper=False)
                gain = solved[..., :-1]
                whitened = solved[..., -1:]
                # (8.17): gamma = N(r; 0, S).
                evidence = -0.5 * whitened.square().sum((-2, -1)) - half_log_determinant(model.factor)
            # (8.18), (8.15) and (8.16), the last two taken back to log mel.
            probs = (log_weights[best] + evidence / self.temperature).softmax(-1)
            speech_gain, _ = gain.chunk(2, -1)
            centres = (mu_x + (speech_gain * whitened).sum(-2)) @ dct.T
            spreads = v_x @ dct.T.square() - (speech_gain @ dct.T).square().sum(-2)
            return tuple(collapse(probs, centres, spreads.clamp_min(0)))

        cost = noisy.shape[0] * (means.numel() + self.shortlist * dct.numel()) // 4
        mean, variance = in_chunks(clean, noisy @ dct, cost=cost, dim=1)
        return Estimate(masked(mean, valid), masked(variance, valid))
