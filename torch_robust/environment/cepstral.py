"""Algonquin with a prior that is diagonal in cepstra, and so correlated across bands (Kristjansson 2002, D.3)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.padding import masked, prepare
from torch_robust._utils.precision import full_precision, safe_log
from torch_robust.environment.likelihood import interaction
from torch_robust.features.cepstra import dct_matrix
from torch_robust.mixtures.gaussian import GaussianMixture
from torch_robust.mixtures.linalg import half_log_determinant, identity_like, invert_lower
from torch_robust.mixtures.values import Estimate, Mixture, collapse, per_utterance


@full_precision
def cepstral_interaction(speech: Tensor, noise: Tensor, dct: Tensor, exponent: float) -> tuple[Tensor, Tensor]:
    """Noisy cepstra ``(..., C)`` and their Jacobian in the speech ``(..., C, C)``; in the noise it is I minus that."""
    mean, _, share = interaction(speech @ dct.T, noise @ dct.T, exponent=exponent)
    return mean @ dct, (share @ (dct[:, :, None] * dct[:, None]).flatten(1)).unflatten(-1, (dct.shape[1], -1))


class CepstralAlgonquin(nn.Module):
    """Full-matrix Algonquin on truncated cepstra. Input and output are log mel, the output smoothed.

    Matrices make a component costly, so each frame iterates only those that score best at first.

    Args:
        bands: Of the log mel input.
        components, cepstra: Size of the prior.
        shortlist: Components iterated for each frame.
        noise_correlation: Between neighbouring bands of the noise; it decays geometrically with distance.
        iterations, error_variance, temperature, exponent: See ``functional.algonquin``.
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

    def fit(self, utterances: Sequence[Tensor]) -> "CepstralAlgonquin":
        """Fit the prior to clean ``(time, bands)`` log mel, and return the module."""
        self.speech.fit(torch.cat(list(utterances)).to(self.dct) @ self.dct)
        return self

    def _linearise(self, x: Tensor, n: Tensor, v_x: Tensor, noise_covariance: Tensor) -> tuple[Tensor, ...]:
        """The predicted observation, its covariances with x and n, both Jacobians, and its Cholesky factor."""
        predicted, to_speech = cepstral_interaction(x, n, self.dct.to(x.dtype), self.exponent)
        to_noise = identity_like(to_speech) - to_speech
        with_speech = to_speech * v_x[..., None, :]
        with_noise = (to_noise.flatten(1, -2) @ noise_covariance).view_as(to_noise)
        covariance = with_speech @ to_speech + with_noise @ to_noise + self.error_variance * identity_like(to_speech)
        # The error variance keeps this positive definite, so it needs no safeguard.
        return predicted, with_speech, with_noise, to_speech, to_noise, torch.linalg.cholesky_ex(covariance).L

    @full_precision
    def forward(self, noisy: Tensor, noise: Mixture, *, lengths: Tensor | None = None) -> Estimate:
        """``noise`` is in log mel, shared or per utterance, and counts as one Gaussian."""
        noisy, valid = prepare("noisy", noisy, lengths, self.dct.shape[0])
        dct = self.dct.to(noisy.dtype)
        weights, means, variances = (part.to(noisy.dtype) for part in self.speech.mixture())
        noise_mean, noise_variance = collapse(*per_utterance("noise", noise, noisy, valid))
        band = torch.arange(dct.shape[0], dtype=dct.dtype, device=dct.device)
        scaled = noise_variance.clamp_min(1e-10).sqrt()[..., None] * dct
        noise_covariance = scaled.mT @ self.noise_correlation ** (band[:, None] - band).abs() @ scaled
        mu_n = (noise_mean @ dct)[:, None]

        predicted, with_speech, with_noise, _, _, factors = self._linearise(means, mu_n, variances, noise_covariance)
        whiten = invert_lower(factors)
        first_log_determinant, offsets = (
            half_log_determinant(factors),
            (whiten @ predicted[..., None])[..., 0],
        )
        gains = torch.cat([whiten @ with_speech, whiten @ with_noise], -1)
        items = torch.arange(noisy.shape[0], device=noisy.device)[:, None, None]

        def clean(y: Tensor) -> tuple[Tensor, ...]:
            whitened = (y @ whiten.flatten(1, 2).mT).unflatten(-1, offsets.shape[1:]) - offsets[:, None]
            evidence = -0.5 * whitened.square().sum(-1) - first_log_determinant[:, None]
            best = (safe_log(weights) + evidence / self.temperature).topk(self.shortlist).indices
            mu_x, v_x, evidence, gain = (
                means[best],
                variances[best],
                evidence.gather(2, best),
                gains[items, best],
            )
            whitened = whitened.gather(2, best[..., None].expand_as(mu_x))[..., None]
            for _ in range(self.iterations - 1):
                move_x, move_n = (gain * whitened).sum(-2).chunk(2, -1)
                guess, *crosses, to_x, to_n, factor = self._linearise(
                    mu_x + move_x, mu_n[:, None] + move_n, v_x, noise_covariance
                )
                residual = y[:, :, None] - guess + (to_x * move_x[..., None, :] + to_n * move_n[..., None, :]).sum(-1)
                solved = torch.linalg.solve_triangular(
                    factor, torch.cat([*crosses, residual[..., None]], -1), upper=False
                )
                gain, whitened = solved[..., :-1], solved[..., -1:]
                evidence = -0.5 * whitened.square().sum((-2, -1)) - half_log_determinant(factor)
            gain = gain.chunk(2, -1)[0]
            probs = (safe_log(weights)[best] + evidence / self.temperature).softmax(-1)
            spread = v_x @ dct.T.square() - (gain @ dct.T).square().sum(-2)
            return tuple(collapse(probs, (mu_x + (gain * whitened).sum(-2)) @ dct.T, spread.clamp_min(0)))

        cost = noisy.shape[0] * (means.numel() + self.shortlist * dct.numel()) // 4
        mean, variance = in_chunks(clean, noisy @ dct, cost=cost, dim=1)
        return Estimate(masked(mean, valid), masked(variance, valid))
