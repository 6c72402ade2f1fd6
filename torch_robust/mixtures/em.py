"""EM for Gaussian mixtures as accumulate, then update, so that it streams and distributes."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._utils.padding import frames_at_once
from torch_robust.mixtures.densities import DiagonalScorer, FullScorer
from torch_robust.mixtures.linalg import identity_like, symmetric
from torch_robust.mixtures.values import FullMixture, Mixture

EMPTY = 1e-3  # A component with a smaller count of frames is repaired.
NEGLIGIBLE = 1e-6  # Smaller responsibilities are left out of full covariances, which makes them sparse.
_FULL_CHUNK = 8192


class Statistics(NamedTuple):
    """Float64 sums about the current means, which keeps E[x²] - E[x]² from cancelling."""

    log_likelihood: Tensor
    counts: Tensor
    first: Tensor
    second: Tensor


def responsibilities(log_joint: Tensor) -> tuple[Tensor, Tensor]:
    """Softmax over the last axis, in place, and the log normaliser."""
    peak = log_joint.amax(-1, keepdim=True)
    weights = log_joint.sub_(peak).clamp_min_(-50).exp_()  # The clamp keeps denormals out of later products.
    mass = weights.sum(-1, keepdim=True)
    return weights.div_(mass), (peak + mass.log())[..., 0]


def _full_log_joint(scorer: FullScorer, frames: Tensor) -> Tensor:
    """``scorer.log_joint`` in cache-sized blocks, skipping the zeros of the triangular whitening maps."""
    if not frames.is_cpu:
        return scorer.log_joint(frames)
    components, size = scorer.offsets.shape
    extended = torch.cat([torch.ones_like(frames[:, :1]), frames - scorer.centre], 1)
    maps = torch.cat([scorer.offsets[..., None], scorer.whiten], -1)
    distances = frames.new_zeros(len(frames), components)
    for low in range(0, size, 20):
        high = min(low + 20, size)
        for first in range(0, components, 32):
            block = maps[first : first + 32, low:high, : high + 1].flatten(0, 1)
            for rows, target in zip(extended.split(1024), distances.split(1024), strict=True):
                whitened = (rows[:, : high + 1] @ block.T).unflatten(1, (-1, high - low))
                target[:, first : first + 32] += torch.linalg.vector_norm(whitened, dim=-1).square_()
    return distances.mul_(-0.5).add_(scorer.constant)


def _add_full(total: Statistics, frames: Tensor, weights: Tensor, means: Tensor) -> None:
    if not frames.is_cpu:  # All frames for all components at once: picking them would cost more than it saves.
        weights = weights.T * (weights.T > NEGLIGIBLE)
        offsets = frames - means[:, None]
        weighted = offsets * weights[..., None]
        total.counts.add_(weights.sum(1))
        total.first.add_(weighted.sum(1))
        total.second.add_(weighted.mT @ offsets)
        return
    components, rows = (weights.T > NEGLIGIBLE).nonzero(as_tuple=True)
    sizes = torch.bincount(components, minlength=len(means)).tolist()
    pieces = zip(rows.split(sizes), weights[rows, components].split(sizes), strict=True)
    for component, (chosen, weight) in enumerate(pieces):
        if len(chosen):
            offsets = frames.index_select(0, chosen).sub_(means[component])
            weighted = offsets * weight[:, None]
            total.counts[component] += weight.sum()
            total.first[component] += weighted.sum(0)
            total.second[component] += weighted.T @ offsets


def _scorer(mixture: Mixture | FullMixture) -> DiagonalScorer | FullScorer:
    if isinstance(mixture, FullMixture):
        return FullScorer(mixture)
    scorer = DiagonalScorer(mixture)
    constants = scorer.coefficients[-1] * (mixture.weights > 0)
    if float(constants.abs().max()) > 5e4:
        # Narrow components far from the centre: the expanded square would cancel in float32.
        return DiagonalScorer(Mixture(*(part.double() for part in mixture)))
    return scorer


def accumulate(mixture: Mixture | FullMixture, batches: Iterable[Tensor], *, full: bool) -> Statistics:
    """The E step over ``(N, D)`` batches. A diagonal mixture may collect ``full`` second moments."""
    means = mixture.means
    components, size = means.shape
    zeros = functools.partial(means.new_zeros, dtype=torch.float64)
    total = Statistics(
        log_likelihood=zeros(()),
        counts=zeros(components),
        first=zeros(components, size),
        second=zeros(components, size, size) if full else zeros(components, size),
    )
    scorer = _scorer(mixture)
    sums = total.first.new_zeros(components, 2 * size + 1)
    step = frames_at_once(means.device, means.numel() if full else components)
    for batch in batches:
        for frames in batch.split(_FULL_CHUNK if full and batch.is_cpu else step):
            joint = _full_log_joint(scorer, frames) if isinstance(scorer, FullScorer) else scorer.log_joint(frames)
            weights, log_likelihood = responsibilities(joint)
            total.log_likelihood.add_(log_likelihood.sum(dtype=torch.float64))
            if isinstance(scorer, FullScorer) or full:
                _add_full(total, frames, weights.to(frames.dtype), means)
            else:  # An accelerator's sums are too long for float32.
                dtype = weights.dtype if frames.is_cpu else torch.float64
                sums += weights.T.to(dtype) @ scorer.expand(frames).to(dtype)
    if full:
        return total
    first, second, counts = sums.split([size, size, 1], 1)
    offsets = means.double() - scorer.centre  # From sums about the scorer's centre to sums about each mean.
    second = second - 2 * offsets * first + counts * offsets.square()
    return Statistics(total.log_likelihood, counts[:, 0].contiguous(), first - counts * offsets, second)


def _refill_empty(counts: Tensor, means: Tensor, spreads: Tensor) -> None:
    """Give each empty component half of the heaviest one, in place."""
    for empty in (counts < EMPTY).nonzero()[:, 0].tolist():
        heaviest = int(counts.argmax())
        variances = spreads[heaviest].diagonal() if spreads.dim() == 3 else spreads[heaviest]
        nudge = 0.2 * variances.sqrt()
        counts[heaviest] /= 2
        counts[empty] = counts[heaviest]
        spreads[empty] = spreads[heaviest]
        means[empty] = means[heaviest] + nudge
        means[heaviest] -= nudge


def update(means: Tensor, statistics: Statistics, floor: float, shrinkage: float = 0.0) -> Mixture | FullMixture:
    """The M step. ``floor`` is added to variances, and ``shrinkage`` frames of the pooled spread to each."""
    _, counts, first, second = statistics
    full = second.dim() == 3
    divisor = counts.clamp_min(1e-30)[:, None]
    # (20b) and (20c) of Maymon et al. (2013), from sums about the old means.
    moves = first / divisor
    new_means = means + moves
    scatter = second - (first[:, :, None] * moves[:, None, :] if full else first * moves)
    scatter = scatter + shrinkage * scatter.sum(0) / counts.sum()
    if full:
        spreads = symmetric(scatter / (divisor[..., None] + shrinkage)) + floor * identity_like(scatter)
    else:
        spreads = (scatter / (divisor + shrinkage)).clamp_min(0) + floor
    counts = counts.clone()
    _refill_empty(counts, new_means, spreads)
    weights = counts / counts.sum()  # (20a)
    kind = FullMixture if full else Mixture
    return kind(weights.to(means.dtype), new_means.to(means.dtype), spreads.to(means.dtype))


def sample_frames(batches: Iterable[Tensor], count: int, generator: torch.Generator) -> Tensor:
    """A uniform sample of a stream that does not depend on how the stream is cut into batches."""
    kept: list[Tensor] = []
    keys = torch.zeros(0, dtype=torch.float64)
    for batch in batches:
        for frames in batch.split(count):
            keys = torch.cat([keys, torch.rand(len(frames), generator=generator, dtype=torch.float64)])
            keys, order = keys.topk(min(count, len(keys)))
            kept = [torch.cat([*kept, frames.cpu()])[order]]
    return kept[0] if kept else torch.zeros(0, 0)


def initial_mixture(frames: Tensor, components: int, floor: float, generator: torch.Generator) -> Mixture:
    """k-means++ centres that share the spread of the frames about their nearest centre."""
    distances = torch.full((len(frames),), 1e30, dtype=torch.float64)
    nearest = torch.zeros(len(frames), dtype=torch.int64)
    centres = []
    for index in range(components):
        centre = frames[int(torch.multinomial(distances + 1e-30, 1, generator=generator))]
        centres.append(centre)
        candidate = (frames - centre).square().sum(1).double()
        nearest.masked_fill_(candidate < distances, index)
        distances = torch.minimum(distances, candidate)
    means = torch.stack(centres)
    variances = (frames - means[nearest]).square().mean(0) / 2 + floor
    return Mixture(means.new_full((components,), 1 / components), means, variances.expand_as(means))
