"""One segment of the filter in plain torch, with no loop over samples.

By (10) and (11) of Mesot and Barber (2007), a segment's samples are linear in the starting state and the innovations.
So the whole segment is one Gaussian.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._utils.chunking import in_chunks
from torch_robust.kernels.segment.gain import GAIN_FLOOR, adapt_gain
from torch_robust.kernels.segment.layout import NOISE, SPEECH
from torch_robust.mixtures.linalg import cholesky_solve, half_log_determinant, identity_like, pinned_factor


class Segments(NamedTuple):
    """Each field has the same leading axes, and then those that are given."""

    samples: Tensor
    """``(K,)``."""
    counts: Tensor
    coefficients: Tensor
    """``(H,)``."""
    means: Tensor
    """``(H,)``: the hidden state before the segment."""
    covariances: Tensor
    variances: Tensor
    """``(2,)``: of the speech's innovation, which is the gain to be adapted, and of the noise's."""


class Filtered(NamedTuple):
    evidence: Tensor
    gains: Tensor
    noise_sums: Tensor
    means: Tensor
    """``(H,)``: the hidden state after a whole segment."""
    covariances: Tensor
    speech: Tensor
    """``(K,)``: its mean, given the samples up to the segment's end; likewise the fields below."""
    start_means: Tensor
    """``(H,)``: the hidden state before the segment."""
    start_links: Tensor
    """``(H, H)``: its covariance with the state after the segment."""
    speech_links: Tensor
    """``(K, H)``: that of the speech."""


def companion(coefficients: Tensor, order: int) -> Tensor:
    """The dynamics ``(N, H, H)`` of two autoregressive blocks, of ``order`` and of H - ``order`` samples."""
    index = torch.arange(coefficients.shape[1], device=coefficients.device)
    is_head = ((index == 0) | (index == order))[:, None]
    same_block = (index[:, None] < order) == (index < order)
    shift_down = (index[:, None] == index + 1).to(coefficients.dtype)
    return torch.where(is_head, coefficients[:, None] * same_block, shift_down)


def _powers(dynamics: Tensor, highest: int) -> Tensor:
    """``(N, highest + 1, H, H)``, from the identity on, by doubling."""
    powers = torch.stack([identity_like(dynamics).expand_as(dynamics), dynamics], 1)
    while powers.shape[1] <= highest:
        powers = torch.cat([powers, powers[:, 1:] @ powers[:, -1:]], 1)
    return powers[:, : highest + 1]


def _filter_lanes(
    order: int,
    iterations: int,
    accelerate: bool,
    y: Tensor,
    count: Tensor,
    predictors: Tensor,
    mean: Tensor,
    covariance: Tensor,
    variance: Tensor,
) -> tuple[Tensor, ...]:
    """The outputs for N lanes, each with samples of its own."""
    mean = mean.double()[..., None]
    covariance = covariance.double()
    variance = variance.double()
    steps = torch.arange(y.shape[1], device=y.device)
    lags = steps[:, None] - steps
    valid = steps < count[:, None]

    # How the last state, each sample of speech and each observation answer to the starting state.
    powers = _powers(companion(predictors.double(), order), len(steps))
    last = powers[:, -1]
    speech_rows = powers[:, 1:, 0]
    rows = speech_rows + powers[:, 1:, order]
    from_start = rows @ covariance @ rows.mT
    residual = (y[..., None] - rows @ mean) * valid[..., None]

    # How the state, and then each observation, answers to one innovation of the speech or of the noise.
    impulses = torch.stack([powers[:, :-1, :, 0], powers[:, :-1, :, order]], 1)
    observed_impulses = impulses[..., 0] + impulses[..., order]
    responses = observed_impulses[:, :, lags.clamp_min(0)] * (lags >= 0) * valid[:, None, :, None]
    spreads = responses @ responses.mT
    endings = impulses.flip(2).mT

    for remaining in reversed(range(iterations + 1)):
        factor = pinned_factor(from_start + (variance[..., None, None] * spreads).sum(1), valid)
        pull = cholesky_solve(residual, factor)
        pulls = responses.mT @ pull[:, None]
        found = pulls.square().sum((2, 3))
        expected = (cholesky_solve(identity_like(factor), factor)[:, None] * spreads).sum((2, 3))
        if remaining:
            gain = adapt_gain(variance[:, SPEECH], found[:, SPEECH], expected[:, SPEECH], count, accelerate)
            variance = torch.stack([gain.clamp_min(GAIN_FLOOR), variance[:, NOISE]], 1)
    evidence = -0.5 * ((residual * pull).sum((1, 2)) + count * math.log(2 * math.pi)) - half_log_determinant(factor)

    # Condition the last state and the speech on the observations.
    scaled = variance[..., None, None] * endings
    cross = (last @ covariance @ rows.mT + (scaled @ responses.mT).sum(1)) * valid[:, None]
    whitened = torch.linalg.solve_triangular(factor, cross.mT, upper=False)
    end_mean = last @ mean + cross @ pull
    end_covariance = last @ covariance @ last.mT + (scaled @ endings.mT).sum(1) - whitened.mT @ whitened
    start = mean + covariance @ rows.mT @ pull
    speech = speech_rows @ start + variance[:, SPEECH, None, None] * responses[:, SPEECH] @ pulls[:, SPEECH]
    speech = speech[..., 0] * valid

    # By the same steps, what the observations leave of their covariances with the last state.
    to_last = torch.linalg.solve_triangular(factor.mT, whitened, upper=True)
    start_links = covariance @ (last.mT - rows.mT @ to_last)
    innovation_links = variance[:, SPEECH, None, None] * (endings[:, SPEECH].mT - responses[:, SPEECH].mT @ to_last)
    speech_links = (speech_rows @ start_links + responses[:, SPEECH] @ innovation_links) * valid[..., None]
    outputs = Filtered(
        evidence=evidence,
        gains=variance[:, SPEECH],
        means=end_mean[..., 0],
        covariances=end_covariance,
        noise_sums=torch.stack([found[:, NOISE], expected[:, NOISE]], 1),
        speech=speech,
        start_means=start[..., 0],
        start_links=start_links,
        speech_links=speech_links,
    )
    return tuple(output.to(y.dtype) for output in outputs)


def filter_each(segments: Segments, order: int, iterations: int = 0, accelerate: bool = True) -> Filtered:
    shape = segments.counts.shape
    outputs = in_chunks(
        functools.partial(_filter_lanes, order, iterations, accelerate),
        *(part.flatten(0, len(shape) - 1) for part in segments),
        cost=segments.samples.shape[-1] ** 2,
    )
    return Filtered._make(output.unflatten(0, shape) for output in outputs)
