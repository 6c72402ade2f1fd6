"""Correlation-based reconstruction (Raj, Seltzer and Stern 2004, section 5.1)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.padding import masked, prepare
from torch_robust._utils.precision import full_precision, require_float64
from torch_robust.missing.bounded import blend, checked_mask, solve_bounded
from torch_robust.mixtures.linalg import identity_like, pinned_factor
from torch_robust.mixtures.values import Estimate

_FLOOR = 1e-2


def window_covariance(lagged: Tensor) -> Tensor:
    """The covariance of L consecutive frames, ``(L D, L D)``, from ``(L, D, D)`` covariances at lags 0 to L - 1."""
    span, bands, _ = lagged.shape
    steps = torch.arange(span, device=lagged.device)
    all_lags = torch.cat([lagged[1:].flip(0).mT, lagged])
    blocks = all_lags[steps - steps[:, None] + span - 1]
    return blocks.transpose(1, 2).reshape(span * bands, span * bands)


@full_precision
def correlation_reconstruction(
    noisy: Tensor,
    mask: Tensor,
    mean: Tensor,
    lagged: Tensor,
    *,
    lengths: Tensor | None = None,
    neighbours: int = 16,
    threshold: float = 0.5,
) -> Estimate:
    """Equations 8 to 16; see ``CorrelationReconstruction``."""
    noisy, valid = prepare("noisy", noisy, lengths, mean.shape[0])
    mask = checked_mask(mask, noisy, valid)
    batch, _, bands = noisy.shape
    span = lagged.shape[0]
    mean = mean.to(noisy.dtype)
    covariance = window_covariance(lagged.to(noisy.dtype))
    covariance = covariance + _FLOOR * identity_like(covariance)

    # (13): the relative covariance of the middle frame's cells with those of the other frames.
    own = torch.arange(bands, device=noisy.device) + span // 2 * bands
    deviations = covariance.detach().diagonal().sqrt()
    correlations = covariance.detach() / deviations / deviations[:, None]
    relative = correlations[own].index_fill(1, own, -1)

    def windows(cells: Tensor) -> Tensor:
        return nn.functional.pad(cells, (0, 0, span // 2, span // 2)).unfold(1, span, 1).mT

    def reconstruct(offsets: Tensor, trusted: Tensor) -> tuple[Tensor, ...]:
        offsets = offsets.flatten(2).flatten(0, 1)
        trusted = trusted.flatten(2).flatten(0, 1)
        missing = ~trusted[:, own]

        # The neighbourhood: the reliable cells that covary most with some unreliable one.
        closeness = (missing[..., None] * relative).amax(1) * trusted
        closeness, picked = closeness.sort(dim=1, descending=True, stable=True)
        cells = torch.cat([own.expand_as(missing), picked[:, :neighbours]], 1)
        fixed = torch.cat([~missing, closeness[:, :neighbours] >= threshold], 1)
        bounded = torch.cat([missing, torch.zeros_like(fixed[:, bands:])], 1)

        local = covariance[cells[:, :, None], cells[:, None]]
        solved = solve_bounded(offsets.gather(1, cells), fixed, bounded, offsets.new_zeros(()), local)
        solved = torch.where(missing, solved[:, :bands], 0.0)

        # The conditional variance: Θ_uu - Θ_un Θ_nn⁻¹ Θ_nu.
        cross = local[:, :, :bands] * fixed[..., None]
        explained = torch.linalg.solve_triangular(pinned_factor(local, fixed), cross, upper=False)
        variance = (covariance.diagonal()[own] - explained.square().sum(1) * missing).clamp_min(0)
        return solved.unflatten(0, (batch, -1)), variance.unflatten(0, (batch, -1))

    reliable = (mask > 0.5) & valid[..., None]
    cost = batch * max(relative.numel(), (bands + neighbours) ** 2)
    solved, variance = in_chunks(reconstruct, windows(noisy - mean), windows(reliable), cost=cost, dim=1)
    estimate = blend(noisy, mask, mean + solved, variance)
    return Estimate(masked(estimate.mean, valid), masked(estimate.variance, valid))


class CorrelationReconstruction(Float32Module):
    """Fill unreliable cells from reliable ones nearby in time and frequency, under one stationary Gaussian process.

    The method is section 5.1 of Raj, Seltzer and Stern (2004). Reliable cells come back unchanged, with variance
    zero, and no estimate exceeds its observation. The variance is conditioned on the reliable cells but not on the
    bounds.

    Args:
        bands: Of the log mel input.
        reach: Frames either side in which neighbours are sought.
        neighbours: The most that are taken from other frames; the frame's own reliable cells always count.
        threshold: The relative covariance that a neighbour must have with some unreliable cell.

    Example:
        >>> reconstruction = CorrelationReconstruction(23).fit([torch.randn(500, 23)])
        >>> noisy = torch.randn(1, 50, 23) + 2
        >>> estimate = reconstruction(noisy, noisy > 3)
        >>> torch.equal(estimate.mean[noisy > 3], noisy[noisy > 3])
        True
    """

    mean: Tensor
    lagged: Tensor

    def __init__(self, bands: int, *, reach: int = 4, neighbours: int = 16, threshold: float = 0.5) -> None:
        super().__init__()
        self.neighbours = checks.integer("neighbours", neighbours, 0)
        self.threshold = checks.number("threshold", threshold, above=0, maximum=1)
        checks.integer("bands", bands)
        checks.integer("reach", reach, 0)
        self.register_buffer("mean", torch.zeros(bands))
        self.register_buffer("lagged", torch.zeros(2 * reach + 1, bands, bands))
        self.lagged[0].fill_diagonal_(1)

    @torch.no_grad()
    def fit(self, utterances: Sequence[Tensor]) -> "CorrelationReconstruction":
        """Measure the mean and the covariances over lags in clean ``(time, bands)`` log mel. Returns the module."""
        require_float64("fitting the covariances", self.mean.device)
        count = sum(map(len, utterances))
        if not count:
            raise ValueError("there are no frames to fit the covariances to")
        mean = torch.stack([frames.double().sum(0) for frames in utterances]).sum(0) / count
        sums = mean.new_zeros(self.lagged.shape)
        for frames in utterances:
            centred = frames.double() - mean
            for lag in range(min(len(sums), len(frames))):
                sums[lag] += centred[: len(frames) - lag].T @ centred[lag:]
        self.mean.copy_(mean)
        self.lagged.copy_(sums / count)  # (12) divides each lag by its own count, which can break definiteness.
        return self

    def forward(self, noisy: Tensor, mask: Tensor, *, lengths: Tensor | None = None) -> Estimate:
        """Reconstruct a batch.

        Args:
            noisy: ``(batch, time, bands)`` log mel.
            mask: Of the same shape: true or 1 where reliable, or soft between 0 and 1.
            lengths: ``(batch,)`` frames, or None.

        Returns:
            The clean speech's ``mean`` and ``variance``, each ``(batch, time, bands)``.
        """
        return correlation_reconstruction(
            noisy,
            mask,
            self.mean,
            self.lagged,
            lengths=lengths,
            neighbours=self.neighbours,
            threshold=self.threshold,
        )
