"""Log densities of frames under every component, as matrix products."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._utils.precision import safe_log, widest
from torch_robust.mixtures.linalg import affine, half_log_determinant, invert_lower, safe_cholesky
from torch_robust.mixtures.values import FullMixture, Mixture

LOG_2PI = math.log(2 * math.pi)


class DiagonalScorer(NamedTuple):
    """A diagonal mixture as a linear map of ``[x, x², 1]``."""

    centre: Tensor
    coefficients: Tensor

    @staticmethod
    def of(mixture: Mixture) -> "DiagonalScorer":
        weights, means, variances = mixture
        centre = means.detach().mean(-2, keepdim=True)  # Expanding the square about zero would cancel badly.
        means = means - centre
        # log w + log N(x; m, v) = x m / v - x² / 2v + constant.
        constant = safe_log(weights) - 0.5 * (means.square() / variances + variances.log() + LOG_2PI).sum(-1)
        coefficients = torch.cat([means / variances, -0.5 / variances, constant[..., None]], -1)
        return DiagonalScorer(centre, coefficients.mT)

    def expand(self, frames: Tensor) -> Tensor:
        frames = frames - self.centre
        return torch.cat([frames, frames.square(), torch.ones_like(frames[..., :1])], -1)

    def log_joint(self, frames: Tensor) -> Tensor:
        """``log weight + log density`` of ``(..., N, D)`` frames, ``(..., N, K)``."""
        return self.expand(frames) @ self.coefficients


class FullScorer(NamedTuple):
    """A full-covariance mixture as one whitening map per component. Leading axes hold several mixtures."""

    centre: Tensor
    whiten: Tensor
    offsets: Tensor
    constant: Tensor

    @staticmethod
    def of(mixture: FullMixture) -> "FullScorer":
        weights, means, covariances = mixture
        factors = safe_cholesky(widest(covariances))
        whiten = invert_lower(factors)
        centre = means.detach().mean(-2)
        offsets = -(whiten @ widest(means - centre[..., None, :])[..., None])[..., 0]
        constant = safe_log(weights) - half_log_determinant(factors) - 0.5 * means.shape[-1] * LOG_2PI
        return FullScorer(
            centre, whiten.to(means.dtype).contiguous(), offsets.to(means.dtype), constant.to(means.dtype)
        )

    def log_joint(self, frames: Tensor) -> Tensor:
        """``log weight + log density`` of ``(..., N, D)`` frames, ``(..., N, K)``."""
        residuals = affine(frames - self.centre[..., None, :], self.whiten, self.offsets)
        return self.constant[..., None, :] - 0.5 * residuals.square().sum(-1)
