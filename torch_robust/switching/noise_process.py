"""The additive noise of an AR-SLDS, and a first estimate of it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.padding import masked, ranks
from torch_robust.kernels.segment.gain import GAIN_FLOOR
from torch_robust.mixtures.linalg import identity_like
from torch_robust.switching.segments import lag_products

_QUIET_SHARE = 0.15


class NoiseProcess(NamedTuple):
    """Additive noise as an autoregressive process.

    Example:
        >>> white = NoiseProcess(coefficients=torch.zeros(2, 1), variance=torch.tensor([1e-4, 1e-3]))
    """

    coefficients: Tensor
    """``(batch, Q)`` predictor of the noise; a single zero for white noise."""
    variance: Tensor
    """``(batch,)`` of its innovation, or ``(batch, G)`` to try a grid."""


def checked_noise(noise: NoiseProcess, samples: Tensor) -> NoiseProcess:
    """In the precision of ``samples``, with the variance as a ``(batch, G)`` grid."""
    coefficients, variance = noise
    batch = len(samples)
    if (
        coefficients.dim() != 2
        or variance.dim() not in (1, 2)
        or {len(coefficients), len(variance)} != {batch}
        or not coefficients.shape[1]
    ):
        raise ValueError(
            f"noise needs coefficients ({batch}, Q) and variance ({batch},) or ({batch}, G), "
            f"got {[tuple(part.shape) for part in noise]}"
        )
    checks.within("the noise variance", variance, 0, 1e30, "be finite and not negative")
    return NoiseProcess(coefficients.to(samples.dtype), variance.to(samples.dtype).reshape(batch, -1))


def _fit_predictor(products: Tensor) -> tuple[Tensor, Tensor]:
    """Least-squares predictors from lag products, and their error energy."""
    past = products[..., 1:, 1:]
    target = products[..., 1:, :1]
    ridge = (1e-9 * products[..., :1, :1] + 1e-20) * identity_like(past)
    coefficients = torch.linalg.solve_ex(past + ridge, target).result
    return coefficients[..., 0], products[..., 0, 0] - (coefficients * target).sum((-2, -1))


def _lowest(values: Tensor, usable: Tensor) -> Tensor:
    """Marks the usable segments with the lowest values."""
    indices = ranks(masked(values, usable, torch.inf))
    return usable & (indices <= _QUIET_SHARE * usable.sum(1, keepdim=True))


def guess_noise(samples: Tensor, counts: Tensor, order: int, noise_order: int) -> NoiseProcess:
    """The least that any segment leaves unpredicted bounds the noise; the quietest segments give its colour."""
    products = lag_products(samples, counts, max(order, noise_order))
    whole = counts == counts.amax(1, keepdim=True)
    sounding = whole & ((samples != 0).sum(2) > 0.8 * counts)  # Digital silence says nothing about the noise.
    usable = torch.where(sounding.any(1, keepdim=True), sounding, whole)

    _, energies = _fit_predictor(products)
    errors = energies / (counts - order).clamp_min(1)
    predictable = _lowest(errors, usable)
    variance = masked(errors, predictable).sum(1) / predictable.sum(1)
    variance = variance.clamp_min(GAIN_FLOOR).to(samples.dtype)
    if not noise_order:
        return NoiseProcess(samples.new_zeros(len(samples), 1), variance)

    pooled = masked(products, _lowest(products[..., 0, 0], usable)).sum(1)
    colour, _ = _fit_predictor(pooled[:, : noise_order + 1, : noise_order + 1])
    return NoiseProcess(colour.to(samples.dtype), variance)
