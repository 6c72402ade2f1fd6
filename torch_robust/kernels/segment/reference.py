"""The torch back end of the segment filter: any device, differentiable, and with no loop over samples.

It writes a whole segment as one Gaussian, linear in the starting state and the innovations.
"""

import math

import torch
from torch import Tensor

from torch_robust._utils.chunking import in_chunks
from torch_robust.kernels.segment.gain import GAIN_FLOOR, adapt_gain
from torch_robust.mixtures.linalg import half_log_determinant, identity_like, pinned_factor


def companion(coefficients: Tensor, order: int) -> Tensor:
    """The dynamics ``(N, H, H)`` of two autoregressive blocks, of ``order`` and of H - ``order`` samples."""
    index = torch.arange(coefficients.shape[1], device=coefficients.device)
    is_head = ((index == 0) | (index == order))[:, None]
    same_block = (index[:, None] < order) == (index < order)
    return torch.where(
        is_head, coefficients[:, None] * same_block, (index[:, None] == index + 1).to(coefficients.dtype)
    )


def run(
    samples: Tensor, counts: Tensor, coefficients: Tensor, means: Tensor, covariances: Tensor, variances: Tensor,
    order: int, iterations: int, accelerate: bool, statistics: bool,
) -> tuple[Tensor, ...]:  # fmt: skip
    """See ``torch_robust.kernels.segment.op`` for the layout of the arguments and results."""
    batch, lanes, _ = coefficients.shape
    steps = torch.arange(samples.shape[1], device=samples.device)
    lags = steps[:, None] - steps

    def filter_lanes(y: Tensor, count: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
        predictors, mean, covariance, variance = (part.double() for part in state)
        valid, dynamics = steps < count[:, None], companion(predictors, order)
        powers = torch.stack([identity_like(dynamics).expand_as(dynamics), dynamics], 1)
        while powers.shape[1] <= len(steps):
            powers = torch.cat([powers, powers[:, 1:] @ powers[:, -1:]], 1)
        last, speech_rows = powers[:, len(steps)], powers[:, 1 : len(steps) + 1, 0]
        rows = speech_rows + powers[:, 1 : len(steps) + 1, order]
        # How the state, and then each sample, answers to one innovation of the speech or of the noise.
        impulses = torch.stack([powers[:, : len(steps), :, head] for head in (0, order)], 1)
        responses = (
            (impulses[..., 0] + impulses[..., order])[:, :, lags.clamp_min(0)] * (lags >= 0) * valid[:, None, :, None]
        )
        spreads, endings = responses @ responses.mT, impulses.flip(2).mT
        from_start, residual = (
            rows @ covariance @ rows.mT,
            (y[..., None] - rows @ mean[..., None]) * valid[..., None],
        )

        for remaining in reversed(range(iterations + 1)):
            factor = pinned_factor(from_start + (variance[..., None, None] * spreads).sum(1), valid)
            pull = torch.cholesky_solve(residual, factor)
            pulls = responses.mT @ pull[:, None]
            found, expected = (
                pulls.square().sum((2, 3)),
                (torch.cholesky_inverse(factor)[:, None] * spreads).sum((2, 3)),
            )
            if remaining:
                adapted = adapt_gain(variance[:, 0], found[:, 0], expected[:, 0], count, accelerate).clamp_min(
                    GAIN_FLOOR
                )
                variance = torch.stack([adapted, variance[:, 1]], 1)
        evidence = -0.5 * ((residual * pull).sum((1, 2)) + count * math.log(2 * math.pi)) - half_log_determinant(factor)
        scaled = variance[..., None, None] * endings
        cross = (last @ covariance @ rows.mT + (scaled @ responses.mT).sum(1)) * valid[:, None]
        whitened = torch.linalg.solve_triangular(factor, cross.mT, upper=False)
        end = last @ covariance @ last.mT + (scaled @ endings.mT).sum(1) - whitened.mT @ whitened
        speech = (
            speech_rows @ (mean[..., None] + covariance @ rows.mT @ pull)
            + variance[:, :1, None] * responses[:, 0] @ pulls[:, 0]
        )
        results = (
            evidence,
            (last @ mean[..., None] + cross @ pull)[..., 0],
            end,
            torch.stack([found[:, 1], expected[:, 1]], 1),
            speech[..., 0] * valid,
        )
        return tuple(result.to(samples.dtype) for result in results)

    repeated = (part.repeat_interleave(lanes, 0) for part in (samples, counts))
    flat = (part.flatten(0, 1) for part in (coefficients, means, covariances, variances))
    return tuple(
        part.unflatten(0, (batch, lanes)) for part in in_chunks(filter_lanes, *repeated, *flat, cost=len(steps) ** 2)
    )
