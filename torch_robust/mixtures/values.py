"""Mixtures and estimates as plain values."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.exporting import allow_as_input
from torch_robust._utils.padding import masked
from torch_robust.mixtures.linalg import require_covariances


class Mixture(NamedTuple):
    """Diagonal Gaussians as a plain value, so that a network can produce them and gradients flow through.

    The leading axes are none (shared), ``(batch,)`` (per utterance) or ``(batch, time)`` (per frame).

    Args:
        weights: ``(..., K)``, summing to one.
        means, variances: ``(..., K, D)``.

    Example:
        >>> noise = Mixture(weights=torch.ones(4, 1), means=torch.zeros(4, 1, 23), variances=torch.ones(4, 1, 23))
        >>> louder = noise._replace(means=noise.means + 1)
        >>> louder.means.mean()
        tensor(1.)
    """

    weights: Tensor
    means: Tensor
    variances: Tensor


class FullMixture(NamedTuple):
    """Gaussians with full covariances, as a plain value.

    Args:
        weights: ``(K,)``, summing to one.
        means: ``(K, D)``.
        covariances: ``(K, D, D)``.

    Example:
        >>> from torch_robust import GaussianMixture
        >>> value = FullMixture(torch.ones(1), torch.zeros(1, 2), torch.tensor([[[2.0, 1.0], [1.0, 2.0]]]))
        >>> module = GaussianMixture(1, 2, covariance="full").assign(value)
        >>> torch.allclose(module.full_mixture().covariances, value.covariances)
        True
    """

    weights: Tensor
    means: Tensor
    covariances: Tensor


class Estimate(NamedTuple):
    """What every cleaner returns at least.

    Args:
        mean, variance: ``(batch, time, bands)``, of the clean speech; zero in the padding.

    Example:
        >>> noisy = torch.randn(2, 50, 23)
        >>> mean, variance = Estimate(noisy - 1, torch.zeros_like(noisy))  # From a cleaner that is sure of itself.
        >>> mean.shape
        torch.Size([2, 50, 23])
    """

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
    spreads = variances + (means - mean[..., None, :]).square()
    return Estimate(mean, (weights[..., None] * spreads).sum(-2))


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
        or (len(leading) > 0 and leading[0] != 1 and leading[0] != like.shape[0])
        or (len(leading) > 1 and leading[1] != 1 and leading[1] != like.shape[1])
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
    mixture = checked(name, mixture, like)
    if mixture.means.dim() == 2:
        mixture = Mixture(*(part[None] for part in mixture))
    if mixture.means.dim() == 3:
        mixture = Mixture(*(part[:, None] for part in mixture))
    if mixture.means.shape[1] == 1:
        valid = valid[:, :1]
    weights = masked(mixture.weights, valid, 1.0)
    means = masked(mixture.means, valid)
    variances = masked(mixture.variances, valid, 1.0)
    return _not_negative(name, Mixture(weights, means, variances))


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
    given = Mixture(*mixture).means
    if given.dim() == 4:
        raise ValueError(f"{name} must be shared (K, D) or per utterance (batch, K, D) here, got {tuple(given.shape)}")
    return Mixture(weights[:, 0], means[:, 0], variances[:, 0])


allow_as_input(Mixture)
