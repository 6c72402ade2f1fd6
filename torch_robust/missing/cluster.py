"""Cluster-based reconstruction (Raj, Seltzer and Stern 2004, section 5.2)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.padding import masked, prepare
from torch_robust._utils.precision import full_precision, safe_log
from torch_robust.missing.bounded import blend, bounded_log_likelihood, checked_mask, solve_bounded
from torch_robust.mixtures import em
from torch_robust.mixtures.gaussian import GaussianMixture
from torch_robust.mixtures.linalg import definite
from torch_robust.mixtures.values import Estimate, FullMixture, checked_full


@full_precision
def cluster_reconstruction(
    noisy: Tensor,
    mask: Tensor,
    clusters: FullMixture,
    *,
    lengths: Tensor | None = None,
    shortlist: int = 4,
    temperature: float = 1.0,
) -> Estimate:
    """Equations 19 to 26; see ``ClusterReconstruction``."""
    noisy, valid = prepare("noisy", noisy, lengths, clusters.means.shape[-1])
    mask = checked_mask(mask, noisy, valid)
    weights, means, covariances = checked_full("clusters", clusters, noisy.dtype)
    covariances, count = definite(covariances), min(shortlist, len(weights))
    variances = covariances.diagonal(dim1=1, dim2=2)

    def reconstruct(frames: Tensor, mask: Tensor) -> tuple[Tensor, ...]:
        logits = safe_log(weights) + bounded_log_likelihood(frames, mask, means, variances) / temperature
        probs, best = logits.log_softmax(-1).clamp_min(-40).exp(), logits.topk(count).indices
        rows, fixed = frames.repeat_interleave(count, 0), (mask > 0.5).repeat_interleave(count, 0)
        solved = solve_bounded(rows, fixed, ~fixed, means[best.flatten()], covariances[best.flatten()])
        # Without its correlations a cluster's estimate is its mean, cut off at the observation.
        estimates = means.minimum(frames[:, None])
        places = best[..., None].expand(-1, -1, means.shape[1])
        solved = torch.where(fixed.view_as(places), estimates.gather(1, places), solved.view_as(places))
        estimates = estimates.scatter(1, places, solved)
        mean = probs[:, None] @ estimates
        variance = (probs[:, None] @ (estimates - mean).square())[:, 0] + probs @ variances
        return tuple(blend(frames, mask, mean[:, 0], variance))

    cost = means.numel() + count * means.shape[1] ** 2
    results = in_chunks(reconstruct, noisy.flatten(0, 1), mask.flatten(0, 1), cost=cost)
    return Estimate(*(masked(result.view_as(noisy), valid) for result in results))


class ClusterReconstruction(nn.Module):
    """Fill unreliable cells with the posterior average of each cluster's bounded MAP estimate.

    Reliable cells come back unchanged, with variance zero, and no estimate exceeds its observation.
    The variance is the spread between the clusters' estimates plus each cluster's own, an upper bound.

    Args:
        bands: Of the log mel input.
        clusters: Full-covariance Gaussians.
        shortlist: The most probable clusters of a frame use their full covariance, the others their diagonal.
        temperature: Divides the log evidence in the cluster posteriors, which ignore correlations.
    """

    def __init__(self, bands: int, *, clusters: int = 128, shortlist: int = 4, temperature: float = 1.0) -> None:
        super().__init__()
        self.clusters = GaussianMixture(clusters, bands, covariance="full", variance_floor=1e-2)
        self.shortlist = checks.integer("shortlist", shortlist)
        self.temperature = checks.number("temperature", temperature, above=0)

    @torch.no_grad()
    def fit(self, utterances: Sequence[Tensor]) -> "ClusterReconstruction":
        """Diagonal EM on clean ``(time, bands)`` log mel, then one pass for full covariances. Returns the module."""
        full = self.clusters
        frames = torch.cat(list(utterances)).to(full.means)
        diagonal = GaussianMixture(full.components, full.dimensions, variance_floor=full.variance_floor).to(full.means)
        diagonal.fit(frames)
        full.assign(
            em.update(diagonal.means, em.accumulate(diagonal.mixture(), [frames], full=True), full.variance_floor)
        )
        return self

    def forward(self, noisy: Tensor, mask: Tensor, *, lengths: Tensor | None = None) -> Estimate:
        """``mask`` has the shape of ``noisy``: true or 1 where reliable, or soft between 0 and 1."""
        clusters = self.clusters.full_mixture()
        return cluster_reconstruction(
            noisy, mask, clusters, lengths=lengths, shortlist=self.shortlist, temperature=self.temperature
        )
