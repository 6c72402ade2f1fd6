"""Mixtures and estimates as plain values."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.padding import masked
from torch_robust.mixtures.linalg import require_covariances


class Mixture(NamedTuple):
    """Diagonal Gaussians. Leading axes are none, ``(batch,)`` or ``(batch, time)``."""

    weights: Tensor
    """``(..., K)``, summing to one."""
    means: Tensor
    """``(..., K, D)``."""
    variances: Tensor
    """``(..., K, D)``."""


class FullMixture(NamedTuple):
    """Gaussians with full covariances."""

    weights: Tensor
    """``(K,)``, summing to one."""
    means: Tensor
    """``(K, D)``."""
    covariances: Tensor
    """``(K, D, D)``."""


class Estimate(NamedTuple):
    """What every cleaner returns at least: clean speech as ``(batch, time, bands)``, zero in the padding."""

    mean: Tensor
    variance: Tensor


def single(mean: Tensor, variance: Tensor) -> Mixture:
    """One Gaussian, from ``(..., 1, D)`` moments."""
    return Mixture(torch.ones_like(mean[..., 0]), mean, variance)


def collapse(weights: Tensor, means: Tensor, variances: Tensor) -> Estimate:
    """Mean and variance ``(..., D)`` of a whole mixture."""
    if means.shape[-2] == 1:
        return Estimate(means[..., 0, :], variances[..., 0, :])
    mean = (weights[..., None] * means).sum(-2)
    return Estimate(mean, (weights[..., None] * (variances + (means - mean[..., None, :]).square())).sum(-2))


def checked(name: str, mixture: Mixture, like: Tensor, *, shared: bool = False) -> Mixture:
    """Check a mixture against the ``(batch, time, bands)`` features ``like`` and give it their precision."""
    if not isinstance(mixture, tuple) or isinstance(mixture, FullMixture) or len(mixture) != 3:
        raise TypeError(
            f"{name} must be a Mixture(weights, means, variances), got {type(mixture).__name__}; "
            "a diagonal GaussianMixture gives one through .mixture()"
        )
    for part in mixture:
        checks.floating(f"every part of {name}", part)
    weights, means, variances = mixture
    leading = means.shape[:-2]
    if (
        not 2 <= means.dim() <= (2 if shared else 4)
        or means.shape[-2] == 0
        or variances.shape != means.shape
        or weights.shape != means.shape[:-1]
        or means.shape[-1] != like.shape[-1]
        or any(given != 1 and given != wanted for given, wanted in zip(leading, like.shape, strict=False))
    ):
        batch, time, bands = like.shape
        others = "" if shared else f", ({batch}, K, {bands}) or ({batch}, {time}, K, {bands})"
        raise ValueError(
            f"{name} needs means and variances of shape (K, {bands}){others}, and weights without the bands axis; "
            f"got weights {tuple(weights.shape)}, means {tuple(means.shape)}, variances {tuple(variances.shape)}"
        )
    if means.device != like.device:
        raise ValueError(f"{name} is on {means.device} but the features are on {like.device}; move one with .to()")
    result = Mixture(weights.to(like.dtype), means.to(like.dtype), variances.to(like.dtype))
    return _not_negative(name, result) if shared else result  # The others may hold anything in their padding.


def _not_negative(name: str, mixture: Mixture) -> Mixture:
    checks.within(f"the weights of {name}", mixture.weights, 0, 1e30, "be finite and not negative")
    checks.within(f"the variances of {name}", mixture.variances, 0, 1e30, "be finite and not negative")
    return mixture


def over_frames(name: str, mixture: Mixture, like: Tensor, valid: Tensor) -> Mixture:
    """A shared, per-utterance or per-frame mixture with ``(batch, 1 or time)`` leading axes and safe padding."""
    weights, means, variances = checked(name, mixture, like)
    if means.dim() == 2:
        weights, means, variances = weights[None], means[None], variances[None]
    if means.dim() == 3:
        weights, means, variances = weights[:, None], means[:, None], variances[:, None]
    if means.shape[1] == 1:
        valid = valid[:, :1]
    result = Mixture(masked(weights, valid, 1.0), masked(means, valid), masked(variances, valid, 1.0))
    return _not_negative(name, result)


def checked_full(name: str, mixture: FullMixture, dtype: torch.dtype) -> FullMixture:
    if not isinstance(mixture, tuple) or len(mixture) != 3:
        raise TypeError(f"{name} must be a FullMixture(weights, means, covariances), got {type(mixture).__name__}")
    weights, means, covariances = mixture
    if means.dim() != 2 or weights.shape != means.shape[:1] or covariances.shape != (*means.shape, means.shape[1]):
        raise ValueError(
            f"{name} needs weights (K,), means (K, D) and full covariances (K, D, D); "
            f"got {tuple(weights.shape)}, {tuple(means.shape)} and {tuple(covariances.shape)}"
        )
    checks.within(f"the weights of {name}", weights, 0, 1e30, "be finite and not negative")
    require_covariances(f"the covariances of {name}", covariances)
    return FullMixture(weights.to(dtype), means.to(dtype), covariances.to(dtype))


def per_utterance(name: str, mixture: Mixture, like: Tensor, valid: Tensor) -> Mixture:
    """A shared or per-utterance mixture with a ``(batch,)`` leading axis."""
    weights, means, variances = over_frames(name, mixture, like, valid)
    if mixture[1].dim() == 4:
        raise ValueError(
            f"{name} must be shared (K, D) or per utterance (batch, K, D) here, got {tuple(mixture[1].shape)}"
        )
    return Mixture(weights[:, 0], means[:, 0], variances[:, 0])
