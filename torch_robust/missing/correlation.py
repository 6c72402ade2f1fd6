"""Correlation-based reconstruction (Raj, Seltzer and Stern 2004, section 5.1, equations 8 to 16)."""

from collections.abc import Sequence

import torch
from einops import rearrange
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.padding import masked, padded_batches, prepare, valid_steps, zero_extended
from torch_robust._utils.precision import full_precision, require_float64
from torch_robust.missing.bounded import blend, checked_mask, solve_bounded, trusted_factor
from torch_robust.mixtures.linalg import identity_like
from torch_robust.mixtures.values import Estimate

_FLOOR = 1e-2
_FADING_CORRELATION = 0.05
_NEARLY_BOOLEAN = 0.1


def window_covariance(lagged: Tensor) -> Tensor:
    """The covariance of L consecutive frames, ``(L D, L D)``, from ``(L, D, D)`` covariances at lags 0 to L - 1."""
    span = lagged.shape[0]
    steps = torch.arange(span, device=lagged.device)
    all_lags = torch.cat([lagged[1:].flip(0).mT, lagged])
    blocks = all_lags[steps - steps[:, None] + span - 1]
    return rearrange(blocks, "frame other band other_band -> (frame band) (other other_band)")


def _presence(mask: Tensor) -> Tensor:
    """How far a cell counts as reliable when neighbours are chosen: not at all near 0, and in full from a half."""
    return ((mask - _NEARLY_BOOLEAN) / (0.5 - _NEARLY_BOOLEAN)).clamp(0, 1)


def _shares(margins: Tensor, mask: Tensor) -> Tensor:
    """How much ``(N, M)`` neighbours count that beat the first one left out by these margins.

    A nearly boolean ``(N, D)`` mask chooses as a boolean one does, ties included. Under any other, a neighbour fades
    before it is replaced, or the estimate jumps.
    """
    softness = (mask.minimum(1 - mask).amax(1, keepdim=True) / _NEARLY_BOOLEAN).clamp_max(1)
    return torch.lerp((margins >= 0).to(mask.dtype), (margins / _FADING_CORRELATION).clamp(0, 1), softness)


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
        continuous: In a soft mask. Without it, the MAP estimate takes each cell as reliable or not, by a cut at 0.5.

    Example:
        >>> reconstruction = CorrelationReconstruction(23).fit([torch.randn(500, 23)])
        >>> noisy = torch.randn(1, 50, 23) + 2
        >>> estimate = reconstruction(noisy, noisy > 3)
        >>> torch.equal(estimate.mean[noisy > 3], noisy[noisy > 3])
        True
    """

    mean: Tensor
    lagged: Tensor

    def __init__(
        self, bands: int, *, reach: int = 4, neighbours: int = 16, threshold: float = 0.5, continuous: bool = True
    ) -> None:
        super().__init__()
        self.continuous = checks.flag("continuous", continuous)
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
        totals = [padded.double().sum((0, 1)) for padded, _ in padded_batches(utterances, self.mean.device)]
        mean = torch.stack(totals).sum(0) / count
        sums = mean.new_zeros(self.lagged.shape)
        for padded, lengths in padded_batches(utterances, mean.device):
            centred = masked(padded - mean, valid_steps(padded, lengths))
            frames = zero_extended(centred, 0, len(sums)).flatten(0, 1)  # No lag reaches the next utterance.
            for lag in range(len(sums)):
                sums[lag] += frames[: len(frames) - lag].T @ frames[lag:]
        self.mean.copy_(mean)
        self.lagged.copy_(sums / count)  # (12) divides each lag by its own count, which can break definiteness.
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
        noisy, valid = prepare("noisy", noisy, lengths, self.mean.shape[0])
        soft = checked_mask(mask, noisy, valid)
        is_cut = not self.continuous or mask.dtype == torch.bool
        batch, _, bands = noisy.shape
        span = self.lagged.shape[0]
        mean = self.mean.to(noisy.dtype)
        covariance = window_covariance(self.lagged.to(noisy.dtype))
        covariance = covariance + _FLOOR * identity_like(covariance)

        # (13): the relative covariance of the middle frame's cells with those of the other frames.
        own = torch.arange(bands, device=noisy.device) + span // 2 * bands
        deviations = covariance.detach().diagonal().sqrt()
        correlations = covariance.detach() / deviations / deviations[:, None]
        relative = correlations[own].index_fill(1, own, -1)

        def windows(cells: Tensor) -> Tensor:
            return zero_extended(cells, span // 2, span // 2).unfold(1, span, 1)

        def reconstruct(offsets: Tensor, trusted: Tensor) -> tuple[Tensor, ...]:
            offsets = rearrange(offsets, "batch time band lag -> (batch time) (lag band)")
            trusted = rearrange(trusted, "batch time band lag -> (batch time) (lag band)")
            missing = _presence(1 - trusted[:, own])

            # The neighbourhood: the reliable cells that covary most with some unreliable one.
            closeness = (missing[..., None] * relative).amax(1) * _presence(trusted)
            closeness, picked = closeness.sort(dim=1, descending=True, stable=True)
            bar = nn.functional.pad(closeness[:, self.neighbours :], (0, 1))[:, :1].clamp_min(self.threshold)
            shares = _shares(closeness[:, : self.neighbours] - bar, trusted)
            cells = torch.cat([own.expand_as(missing), picked[:, : self.neighbours]], 1)
            trust = trusted.gather(1, cells) * torch.cat([torch.ones_like(missing), shares], 1)
            bounded = (torch.arange(cells.shape[1], device=cells.device) < bands).expand_as(cells)

            local = covariance[cells[:, :, None], cells[:, None]]
            seen = trust > 0.5 if is_cut else trust
            solved = solve_bounded(offsets.gather(1, cells), seen, bounded, offsets.new_zeros(()), local)[:, :bands]

            # The conditional variance: Θ_uu - Θ_un Θ_nn⁻¹ Θ_nu.
            cross = local[:, :, :bands] * trust[..., None]
            explained = torch.linalg.solve_triangular(trusted_factor(local, trust), cross, upper=False)
            if not self.continuous:  # A cell above the cut is blended with its prior.
                solved = solved * missing
                explained = explained * missing[:, None]
            variance = (covariance.diagonal()[own] - explained.square().sum(1)).clamp_min(0)
            return solved.unflatten(0, (batch, -1)), variance.unflatten(0, (batch, -1))

        reliable = masked(soft if self.continuous else (soft > 0.5).to(soft.dtype), valid)
        cost = batch * max(relative.numel(), (bands + self.neighbours) ** 2)
        solved, variance = in_chunks(reconstruct, windows(noisy - mean), windows(reliable), cost=cost, dim=1)
        estimate = blend(noisy, soft, mean + solved, variance)
        return Estimate(masked(estimate.mean, valid), masked(estimate.variance, valid))
