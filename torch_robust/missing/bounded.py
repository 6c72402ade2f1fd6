"""The two computations under every missing-feature method: a bounded MAP estimate and a bounded likelihood."""

import math

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.padding import masked
from torch_robust._utils.precision import full_precision, widened, widest
from torch_robust._utils.transforms import transformed
from torch_robust.kernels.active_set.layout import Arguments
from torch_robust.kernels.active_set.op import search
from torch_robust.mixtures.linalg import cholesky_solve, definite, require_covariances, symmetric
from torch_robust.mixtures.values import Estimate


def trusted_factor(covariances: Tensor, trust: Tensor) -> Tensor:
    """Cholesky factors of the covariance of ``trust x + e``, where independent errors e keep each cell's variance.

    A cell of trust t is thus seen through a measurement that has the correlation t with it.
    """
    errors = (1 - trust.square()) * covariances.diagonal(dim1=-2, dim2=-1)
    seen = covariances * (trust[..., :, None] * trust[..., None, :])
    return torch.linalg.cholesky_ex(seen + torch.diag_embed(errors)).L


def _is_known_to_be_hard(trust: Tensor) -> bool:
    """Only the CPU can look at values for free."""
    if trust.dtype == torch.bool:
        return True
    visible = trust.is_cpu and not torch.compiler.is_compiling() and not transformed()
    return visible and bool(((trust == 0) | (trust == 1)).all())


def _on_their_bound(offsets: Tensor, trust: Tensor, bounded: Tensor, covariances: Tensor) -> Tensor:
    """The cells that equal their observation at the mode. The partly trusted ones are folded into the prior first."""
    if _is_known_to_be_hard(trust):
        fixed = trust == 1
        return search(Arguments(offsets, fixed, bounded & ~fixed, covariances)).pinned
    offsets = widest(offsets)
    covariances = widest(covariances)
    fixed = 1 - widest(trust) < torch.finfo(offsets.dtype).eps ** 0.5
    partly = torch.where(fixed, 0.0, widest(trust))
    seen = torch.cat([covariances.expand(offsets.shape[0], -1, -1), offsets[..., None]], -1) * partly[..., None]
    whitened = torch.linalg.solve_triangular(trusted_factor(covariances, partly), seen, upper=False)
    explained = whitened[..., :-1].mT @ whitened
    problem = Arguments(offsets - explained[..., -1], fixed, bounded & ~fixed, covariances - explained[..., :-1])
    return search(problem).pinned


def solve_bounded(observed: Tensor, trust: Tensor, bounded: Tensor, mean: Tensor, covariances: Tensor) -> Tensor:
    """The mode of ``(R, D)`` problems with ``(1 or R, D, D)`` definite covariances; see ``kernels.active_set``.

    A cell is drawn to its observation as far as it is trusted; see ``trusted_factor``. Once the cells on their bound
    are known, the mode is a Gaussian conditional mean. Differentiating that gives the exact gradient at the solution,
    with no iterations to unroll.
    """
    offsets = observed - mean
    pinned = _on_their_bound(offsets.detach(), trust.detach(), bounded, covariances.detach())
    # The conditional mean given the seen cells p: μ + Θ[:, p] Θ[p, p]⁻¹ (y - μ)[p].
    trust = torch.where(pinned, 1.0, trust.to(offsets.dtype))
    force = cholesky_solve((trust * offsets)[..., None], trusted_factor(covariances, trust))
    free = mean + (covariances * (trust[..., None] * force).mT).sum(-1)
    return torch.where(pinned | (bounded & (free > observed)), observed, free)


def _check_problem(observed: Tensor, reliable: Tensor, mean: Tensor, covariance: Tensor) -> None:
    checks.floating("observed", observed)
    checks.floating("mean", mean)
    checks.floating("covariance", covariance)
    if not isinstance(reliable, Tensor) or reliable.dtype != torch.bool:
        given = getattr(reliable, "dtype", type(reliable))
        raise TypeError(f"reliable must be a boolean tensor, got {given}; threshold a soft mask")
    if (
        mean.dim() != 1
        or observed.shape[-1:] != mean.shape
        or reliable.shape != observed.shape
        or covariance.shape != mean.shape * 2
    ):
        shapes = ", ".join(str(tuple(tensor.shape)) for tensor in (observed, reliable, mean, covariance))
        raise ValueError(
            f"expected observed (..., D), reliable (..., D), mean (D,) and covariance (D, D); got {shapes}"
        )
    require_covariances("covariance", covariance)


@full_precision
def bounded_map(observed: Tensor, reliable: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
    """The most probable vector that equals ``observed`` in its reliable cells and does not exceed it in the others.

    This is the bounded MAP estimate of Raj, Seltzer and Stern (2004), solved exactly.

    Args:
        observed: ``(..., D)``.
        reliable: Boolean ``(..., D)``.
        mean, covariance: ``(D,)`` and ``(D, D)``, of the Gaussian prior.

    Returns:
        ``(..., D)``.

    Example:
        >>> covariance = torch.tensor([[1.0, 0.5], [0.5, 1.0]])
        >>> bounded_map(torch.tensor([2.0, 5.0]), torch.tensor([True, False]), torch.zeros(2), covariance)
        tensor([2., 1.])
    """
    _check_problem(observed, reliable, mean, covariance)
    observed = widened(observed)
    size = mean.shape[0]
    # The caller's matrix may be too ill-conditioned for float32, or indefinite by the rounding of its own precision.
    rounding = 2 * torch.finfo(covariance.dtype).eps * torch.diag(covariance.detach().diagonal())
    covariance = symmetric(widest(covariance))
    indefinite = torch.linalg.cholesky_ex(covariance.detach()).info > 0
    covariances = definite(covariance + rounding * indefinite)[None]

    def solve(rows: Tensor, fixed: Tensor) -> Tensor:
        return solve_bounded(widest(rows), fixed, ~fixed, widest(mean), covariances).to(rows.dtype)

    solved = in_chunks(solve, observed.reshape(-1, size), reliable.reshape(-1, size), cost=size * size)
    return solved.view_as(observed)


def checked_mask(mask: Tensor, noisy: Tensor, valid: Tensor) -> Tensor:
    """A boolean or soft mask in the precision of the features, with the padding reliable."""
    if not isinstance(mask, Tensor) or mask.shape != noisy.shape:
        given = tuple(mask.shape) if isinstance(mask, Tensor) else type(mask).__name__
        raise ValueError(f"mask must be a tensor with the features' shape {tuple(noisy.shape)}, got {given}")
    mask = masked(mask.to(noisy.dtype), valid, 1.0)
    checks.within("mask", mask, 0, 1, "lie between 0 (unreliable) and 1 (reliable)")
    return mask


def bounded_log_likelihood(noisy: Tensor, mask: Tensor, means: Tensor, variances: Tensor) -> Tensor:
    """``(N, K)`` for ``(N, D)`` frames and ``(K, D)`` Gaussians: densities where reliable, else P(x <= y).

    A soft mask weights the two log terms.
    """
    scale = variances.rsqrt()
    precision = scale.square()
    half_log = 0.5 * (2 * math.pi * variances).log()
    centre = means.detach().mean(0)
    centred = noisy - centre
    offsets = means - centre
    # Reliable cells: log N(y; μ, σ²), with the square expanded into one matrix product.
    terms = torch.cat([mask * centred, mask * centred.square(), mask], -1)
    factors = torch.cat([offsets * precision, -0.5 * precision, -0.5 * offsets.square() * precision - half_log], -1)
    density = terms @ factors.T
    # Unreliable cells: log Φ((y - μ) / σ), the integral in (7) and (21).
    below = log_ndtr((noisy[:, :, None] - means.T) * scale.T)
    return density + ((1 - mask)[:, None] @ below)[:, 0]


def log_ndtr(z: Tensor) -> Tensor:
    """``torch.special.log_ndtr`` to 1%, or 1e-6 above -10, from operations that torch vectorises."""
    body = (0.5 * torch.special.erfc(z.clamp(-10, 6) * -(0.5**0.5))).log()
    tail = 50.5 - 0.505 * z.clamp_max(-10).square()
    return body + tail


def blend(noisy: Tensor, mask: Tensor, mean: Tensor, variance: Tensor) -> Estimate:
    """Each cell is its observation with probability ``mask``, and otherwise the reconstruction."""
    drop = (noisy - mean).clamp_min(0)
    return Estimate(mean=noisy - (1 - mask) * drop, variance=(1 - mask) * (variance + mask * drop.square()))
