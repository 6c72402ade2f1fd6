"""Cluster-based reconstruction (Raj, Seltzer and Stern 2004, section 5.2, equations 19 to 26)."""

from collections.abc import Sequence

import torch
from einops import repeat
from torch import Tensor
from torch.nn.functional import pad

from torch_robust._utils import checks
from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.padding import masked, prepare
from torch_robust._utils.precision import floored_softmax, full_precision, safe_log
from torch_robust.missing.bounded import blend, bounded_log_likelihood, checked_mask, solve_bounded
from torch_robust.mixtures import em
from torch_robust.mixtures.gaussian import GaussianMixture
from torch_robust.mixtures.linalg import definite
from torch_robust.mixtures.values import Estimate, checked_full

_FADING_NATS = 0.5


def _shares(margins: Tensor, mask: Tensor) -> Tensor:
    """How much ``(N, M)`` clusters count that beat the first one left out by these margins, under an ``(N, D)`` mask.

    Under a boolean mask they count in full. Under a soft one each fades before it is replaced, or the estimate jumps.
    """
    widths = _FADING_NATS * (4 * mask * (1 - mask)).mean(1, keepdim=True)
    return (1 + (margins - widths) / widths.clamp_min(1e-6)).clamp(0, 1)


class ClusterReconstruction(Float32Module):
    """Fill unreliable cells with the posterior average of each cluster's bounded MAP estimate.

    The method is section 5.2 of Raj, Seltzer and Stern (2004). Reliable cells come back unchanged, with variance
    zero, and no estimate exceeds its observation. The variance is the spread between the clusters' estimates plus
    each cluster's own, an upper bound.

    Args:
        bands: Of the log mel input.
        clusters: Full-covariance Gaussians.
        shortlist: The most probable clusters of a frame use their full covariance, the others their diagonal.
        temperature: Divides the log evidence in the cluster posteriors, which ignore correlations. The paper has 1.
        continuous: In a soft mask. Without it, the MAP estimate takes each cell as reliable or not, by a cut at 0.5.

    Example:
        >>> reconstruction = ClusterReconstruction(23, clusters=4).fit([torch.randn(500, 23)])
        >>> noisy = torch.randn(1, 50, 23) + 2
        >>> estimate = reconstruction(noisy, noisy > 3)
        >>> bool((estimate.mean <= noisy).all())
        True
    """

    def __init__(
        self, bands: int, *, clusters: int = 128, shortlist: int = 4, temperature: float = 4.0, continuous: bool = True
    ) -> None:
        super().__init__()
        self.continuous = checks.flag("continuous", continuous)
        self.clusters = GaussianMixture(clusters, bands, covariance="full", variance_floor=1e-2)
        self.shortlist = checks.integer("shortlist", shortlist)
        self.temperature = checks.number("temperature", temperature, above=0)

    @torch.no_grad()
    @full_precision
    def fit(self, utterances: Sequence[Tensor]) -> "ClusterReconstruction":
        """Diagonal EM on clean ``(time, bands)`` log mel, then one pass for full covariances. Returns the module."""
        full = self.clusters
        frames = torch.cat(list(utterances)).to(full.means)
        diagonal = GaussianMixture(full.components, full.dimensions, variance_floor=full.variance_floor).to(full.means)
        diagonal.fit(frames)
        statistics = em.accumulate(diagonal.mixture(), [frames], full=True)
        full.assign(em.update(diagonal.means, statistics, full.variance_floor))
        return self

    @full_precision
    def forward(self, noisy: Tensor, mask: Tensor, *, lengths: Tensor | None = None) -> Estimate:
        """Reconstruct a batch.

        Args:
            noisy: ``(batch, time, bands)`` log mel.
            mask: Of the same shape: true or 1 where reliable, or soft between 0 and 1.
            lengths: ``(batch,)`` frames, or None.

        Returns:
            The clean speech's ``mean`` and ``variance``, each ``(batch, time, bands)``.
        """
        noisy, valid = prepare("noisy", noisy, lengths, self.clusters.dimensions)
        soft = checked_mask(mask, noisy, valid)
        is_cut = not self.continuous or mask.dtype == torch.bool
        weights, means, covariances = checked_full("clusters", self.clusters.full_mixture(), noisy.dtype)
        covariances = definite(covariances)
        variances = covariances.diagonal(dim1=1, dim2=2)
        count = min(self.shortlist, len(weights))

        def reconstruct(frames: Tensor, mask: Tensor) -> tuple[Tensor, ...]:
            # (20) to (22): P(k | Y) ∝ P(k) P(X_r, X_u ≤ Y_u | k), with diagonal covariances.
            logits = safe_log(weights) + bounded_log_likelihood(frames, mask, means, variances) / self.temperature
            probs = floored_softmax(logits)

            # The bounded MAP estimate under each of the most probable clusters.
            ranked, best = pad(logits, (0, 1), value=-1e30).topk(count + 1)
            best = best[:, :-1]
            rows = repeat(frames, "frame band -> (frame cluster) band", cluster=count)
            cut = mask > 0.5
            trust = repeat(cut if is_cut else mask, "frame band -> (frame cluster) band", cluster=count)
            bounded = torch.ones_like(trust, dtype=torch.bool)
            solved = solve_bounded(rows, trust, bounded, means[best.flatten()], covariances[best.flatten()])
            # Without its correlations a cluster's estimate is its mean, cut off at the observation.
            estimates = means.minimum(frames[:, None])
            indices = best[..., None].expand(-1, -1, means.shape[1])
            if self.continuous:
                shares = _shares(ranked[:, :-1] - ranked[:, -1:], mask)[..., None]
            else:
                shares = (~cut[:, None]).to(mask)
            solved = torch.lerp(estimates.gather(1, indices), solved.view_as(indices), shares)
            estimates = estimates.scatter(1, indices, solved)

            # (26): X_u = Σ_k P(k | Y) X_u^k.
            mean = probs[:, None] @ estimates
            spread = (probs[:, None] @ (estimates - mean).square())[:, 0]
            return tuple(blend(frames, mask, mean[:, 0], spread + probs @ variances))

        cost = means.numel() + count * means.shape[1] ** 2
        mean, variance = in_chunks(reconstruct, noisy.flatten(0, 1), soft.flatten(0, 1), cost=cost)
        return Estimate(masked(mean.view_as(noisy), valid), masked(variance.view_as(noisy), valid))
