"""Kalman steps and mixture reduction. Every covariance is built as a sum of squares, so it stays valid."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust.mixtures.densities import LOG_2PI
from torch_robust.mixtures.linalg import cholesky_solve, half_log_determinant, identity_like, safe_cholesky, symmetric


class Gaussians(NamedTuple):
    log_weights: Tensor
    """``(...)``."""
    means: Tensor
    """``(..., H, 1)``."""
    covariances: Tensor
    """``(..., H, H)``."""


def log_density(offsets: Tensor, factors: Tensor) -> Tensor:
    whitened = torch.linalg.solve_triangular(factors, offsets, upper=False)
    return -0.5 * (whitened.square() + LOG_2PI).sum((-2, -1)) - half_log_determinant(factors)


def predict(means: Tensor, covariances: Tensor, dynamics: Tensor, innovation: Tensor) -> tuple[Tensor, Tensor]:
    return dynamics @ means, symmetric(dynamics @ covariances @ dynamics.mT) + innovation


def condition(
    means: Tensor,
    covariances: Tensor,
    target: Tensor,
    matrix: Tensor,
    noise: Tensor,
    spread: Tensor | None = None,
) -> Gaussians:
    """Condition on ``target = matrix @ hidden + noise``, in Joseph's form; the weights are the evidence.

    With ``spread``, the covariance of the target itself, this is a Rauch-Tung-Striebel step.
    """
    expected, variance = predict(means, covariances, matrix, noise)
    factors = safe_cholesky(variance)
    surprise = target - expected
    # K = P Bᵀ (B P Bᵀ + R)⁻¹
    gain = cholesky_solve(matrix @ covariances, factors).mT
    # P' = (I - K B) P (I - K B)ᵀ + K R Kᵀ
    kept = identity_like(covariances) - gain @ matrix
    added = noise if spread is None else noise + spread
    updated = kept @ covariances @ kept.mT + gain @ added @ gain.mT
    return Gaussians(log_density(surprise, factors), means + gain @ surprise, symmetric(updated))


def merge(mixture: Gaussians) -> Gaussians:
    """One Gaussian with the moments of those along the last leading axis, which stays with size one."""
    log_weights, means, covariances = mixture
    shares = log_weights.softmax(-1)[..., None, None]
    mean = (shares * means).sum(-3, keepdim=True)
    covariance = (shares * (covariances + (means - mean) * (means - mean).mT)).sum(-3, keepdim=True)
    return Gaussians(log_weights.logsumexp(-1, keepdim=True), mean, covariance)


def _picked(mixture: Gaussians, indices: Tensor) -> Gaussians:
    return Gaussians(
        mixture.log_weights.gather(-1, indices),
        mixture.means.take_along_dim(indices[..., None, None], -3),
        mixture.covariances.take_along_dim(indices[..., None, None], -3),
    )


def reduce(mixture: Gaussians, count: int) -> Gaussians:
    """At most ``count`` Gaussians along the last leading axis: the heaviest as they are, and the rest as one."""
    if mixture.log_weights.shape[-1] <= count:
        return mixture
    if count == 1:
        return merge(mixture)
    order = mixture.log_weights.argsort(dim=-1, descending=True, stable=True)
    heavy = _picked(mixture, order[..., : count - 1])
    rest = merge(_picked(mixture, order[..., count - 1 :]))
    axis = order.dim() - 1
    return Gaussians._make(torch.cat(pair, axis) for pair in zip(heavy, rest, strict=True))
