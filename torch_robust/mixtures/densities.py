"""Log densities of frames under every component, as matrix products."""

import math

import torch
from torch import Tensor

from torch_robust._utils.precision import safe_log, widest
from torch_robust.mixtures.linalg import affine, half_log_determinant, invert_lower, safe_cholesky
from torch_robust.mixtures.values import FullMixture, Mixture

LOG_2PI = math.log(2 * math.pi)


class DiagonalScorer:
    """A diagonal mixture as a linear map of ``[x, x², 1]``."""

    def __init__(self, mixture: Mixture) -> None:
        weights, means, variances = mixture
        self.centre = means.detach().mean(-2, keepdim=True)  # Expanding the square about zero would cancel badly.
        means = means - self.centre
        # log w + log N(x; m, v) = x m / v - x² / 2v + constant.
        constant = safe_log(weights) - 0.5 * (means.square() / variances + variances.log() + LOG_2PI).sum(-1)
        self.coefficients = torch.cat([means / variances, -0.5 / variances, constant[..., None]], -1).mT

    def expand(self, frames: Tensor) -> Tensor:
        frames = frames - self.centre
        return torch.cat([frames, frames.square(), torch.ones_like(frames[..., :1])], -1)

    def log_joint(self, frames: Tensor) -> Tensor:
        """``log weight + log density`` of ``(..., N, D)`` frames, ``(..., N, K)``."""
        return self.expand(frames) @ self.coefficients


class FullScorer:
    """A full-covariance mixture as one whitening map per component. Leading axes hold several mixtures."""

    def __init__(self, mixture: FullMixture) -> None:
        weights, means, covariances = mixture
        factors = safe_cholesky(widest(covariances))
        whiten = invert_lower(factors)
        self.centre = means.detach().mean(-2)
        offsets = -(whiten @ widest(means - self.centre[..., None, :])[..., None])[..., 0]
        constant = safe_log(weights) - half_log_determinant(factors) - 0.5 * means.shape[-1] * LOG_2PI
        self.whiten = whiten.to(means.dtype).contiguous()
        self.offsets = offsets.to(means.dtype)
        self.constant = constant.to(means.dtype)

    def log_joint(self, frames: Tensor) -> Tensor:
        """``log weight + log density`` of ``(..., N, D)`` frames, ``(..., N, K)``."""
        residuals = affine(frames - self.centre[..., None, :], self.whiten, self.offsets)
        return self.constant[..., None, :] - 0.5 * residuals.square().sum(-1)
