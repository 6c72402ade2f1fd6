"""Stereo-based stochastic mapping: the MMSE estimate under a joint mixture of clean and noisy features."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.padding import grouped, map_padded, masked, neighbours, prepare
from torch_robust._utils.precision import floored_softmax, full_precision, widest
from torch_robust.mixtures.densities import FullScorer
from torch_robust.mixtures.gaussian import GaussianMixture
from torch_robust.mixtures.linalg import affine, safe_cholesky
from torch_robust.mixtures.values import Estimate, FullMixture, Mixture, checked_full


class Regression(NamedTuple):
    """Each component's clean side given its noisy side (equations 8 and 16)."""

    slopes: Tensor
    """``(K, clean, noisy)``."""
    intercepts: Tensor
    """``(K, clean)``."""
    covariances: Tensor
    """``(K, clean, clean)``."""


def factorize(joint: FullMixture, noisy_size: int) -> tuple[FullMixture, Regression]:
    """A joint mixture over ``[clean, noisy]`` as the noisy side's mixture and the regression on it."""
    weights, means, covariances = joint
    clean_size = means.shape[1] - noisy_size
    if clean_size < 1:
        raise ValueError(
            f"the joint mixture has {means.shape[1]} dimensions, "
            f"which leaves no clean side beside {noisy_size} noisy ones"
        )
    clean_means, noisy_means = means.split([clean_size, noisy_size], 1)
    # With the noisy side first, the factor holds the conditional covariance as a square: never negative.
    factor = safe_cholesky(widest(covariances).roll((noisy_size, noisy_size), (1, 2)))
    noisy_root = factor[:, :noisy_size, :noisy_size]
    cross = factor[:, noisy_size:, :noisy_size]
    clean_root = factor[:, noisy_size:, noisy_size:]
    # (8): E[x | y, k] = μ_x + Σ_xy Σ_yy⁻¹ (y - μ_y).
    slopes = torch.linalg.solve_triangular(noisy_root, cross, upper=False, left=False)
    intercepts = clean_means - (slopes @ widest(noisy_means[..., None]))[..., 0]
    # (16): Σ_x|y = Σ_xx - Σ_xy Σ_yy⁻¹ Σ_yx.
    residual = clean_root @ clean_root.mT
    regression = Regression(slopes.to(means.dtype), intercepts.to(means.dtype), residual.to(means.dtype))
    return FullMixture(weights, noisy_means, noisy_root @ noisy_root.mT), regression


def regress(frames: Tensor, scorer: FullScorer, regression: Regression, temperature: float = 1.0) -> tuple[Tensor, ...]:
    """Mean and variance of the clean side for ``(..., N, noisy)`` frames."""
    slopes, intercepts, covariances = regression
    variances = covariances.diagonal(dim1=1, dim2=2)

    def average(frames: Tensor) -> tuple[Tensor, Tensor]:
        probs = floored_softmax(scorer.log_joint(frames) / temperature)  # (9): p(k | y).
        means = affine(frames, slopes, intercepts)
        mean = probs[..., None, :] @ means  # (6): Σ_k p(k | y) E[x | y, k].
        spread = (probs[..., None, :] @ (means - mean).square()).squeeze(-2)
        return mean.squeeze(-2), spread + probs @ variances

    return in_chunks(average, frames, cost=scorer.offsets.numel() // 4, dim=-2)


@full_precision
def stereo_mmse(
    noisy: Tensor, joint: FullMixture, *, lengths: Tensor | None = None, temperature: float = 1.0
) -> Estimate:
    """The mean and variance of the clean features given the noisy ones (Maymon et al. 2013, equations 6 to 9).

    Args:
        noisy: ``(batch, time, noisy size)``, or any ``(..., noisy size)`` without ``lengths``.
        joint: Over ``[clean, noisy]``. The clean size is what the noisy size leaves.
        lengths: ``(batch,)`` frames, or None.
        temperature: Divides the log posterior of the components.

    Returns:
        ``mean`` and ``variance``, each ``(..., clean size)``.

    Example:
        >>> from torch_robust import FullMixture
        >>> joint = FullMixture(torch.ones(1), torch.zeros(1, 2), torch.tensor([[[1.0, 1.0], [1.0, 2.0]]]))
        >>> stereo_mmse(torch.tensor([3.0]), joint)
        Estimate(mean=tensor([1.5000]), variance=tensor([0.5000]))
    """
    checks.floating("noisy", noisy)
    checks.number("temperature", temperature, above=0)
    batched = noisy if noisy.dim() in (0, 3) else noisy.reshape(1, -1, noisy.shape[-1])
    frames, valid = prepare("noisy", batched, lengths)
    marginal, regression = factorize(checked_full("joint", joint, frames.dtype), frames.shape[-1])
    results = regress(frames.flatten(0, 1), FullScorer(marginal), regression, temperature)
    return Estimate._make(masked(part, valid.flatten()).reshape(*noisy.shape[:-1], -1) for part in results)


def checked_pairs(
    clean: Sequence[Tensor], noisy: Sequence[Tensor], names: Sequence[str] | None = None
) -> list[tuple[Tensor, Tensor]]:
    if len(clean) != len(noisy) or not len(clean):
        raise ValueError(f"expected as many clean as noisy utterances, and some; got {len(clean)} and {len(noisy)}")
    for index, (one, other) in enumerate(zip(clean, noisy, strict=True)):
        if one.dim() != 2 or other.dim() != 2 or len(one) != len(other):
            raise ValueError(
                f"pair {names[index] if names else index} has shapes {tuple(one.shape)} and {tuple(other.shape)}; "
                "the two sides must be (time, size) with the same frames"
            )
    return [pair for pair in zip(clean, noisy, strict=True) if len(pair[0])]


class _JointFrames:
    """Joint vectors, built a few utterances at a time on every pass, so that memory does not grow with the data."""

    def __init__(self, mapper: "StereoMapper", pairs: Sequence[tuple[Tensor, Tensor]]) -> None:
        self.mapper = mapper
        self.pairs = pairs

    def __iter__(self) -> Iterator[Tensor]:
        device = self.mapper.joint.means.device
        for group in grouped(self.pairs, lambda pair: len(pair[0]), device):
            clean, noisy = zip(*group, strict=True)
            stacked = map_padded(lambda *batch: self.mapper.stack(*batch)[0], noisy, device)
            yield torch.cat([torch.cat(clean).to(device), torch.cat(list(stacked))], 1)


class StereoMapper(Float32Module):
    """Maps noisy features to clean ones (Maymon et al. 2013). It stays positive definite under gradient steps.

    Args:
        components: Full-covariance Gaussians.
        clean_size, noisy_size: Features a frame on each side; equal unless both are given.
        context: Noisy frames either side that are stacked onto each frame.
        variance_floor: Added to the diagonal, so that even noisy equal to clean factorises.
        temperature: See ``functional.stereo_mmse``.

    Example:
        >>> clean = torch.randn(500, 3)
        >>> mapper = StereoMapper(1, 3)
        >>> history = mapper.fit_pairs([clean], [2 * clean + 1])
        >>> torch.allclose(mapper(2 * clean[None] + 1).mean[0], clean, atol=0.01)
        True
    """

    def __init__(
        self,
        components: int,
        clean_size: int,
        noisy_size: int | None = None,
        *,
        context: int = 0,
        variance_floor: float = 1e-3,
        temperature: float = 1.0,
    ) -> None:
        super().__init__()
        self.clean_size = checks.integer("clean_size", clean_size)
        self.noisy_size = checks.integer("noisy_size", clean_size if noisy_size is None else noisy_size)
        self.context = checks.integer("context", context, 0)
        self.temperature = checks.number("temperature", temperature, above=0)
        size = clean_size + (2 * context + 1) * self.noisy_size
        self.joint = GaussianMixture(components, size, covariance="full", variance_floor=variance_floor)

    def extra_repr(self) -> str:
        return f"clean_size={self.clean_size}, noisy_size={self.noisy_size}, context={self.context}"

    def stack(self, noisy: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The noisy side of the joint vectors, and the valid frames."""
        noisy, valid = prepare("noisy", noisy, lengths, self.noisy_size)
        return neighbours(noisy, valid, self.context).flatten(2), valid

    def fit_pairs(
        self,
        clean: Sequence[Tensor],
        noisy: Sequence[Tensor],
        *,
        names: Sequence[str] | None = None,
        **settings: Any,
    ) -> Tensor:
        """Streaming EM on pairs of ``(time, size)`` utterances.

        ``names`` are for errors; the other settings are those of ``GaussianMixture.fit``.
        """
        return self.joint.fit(_JointFrames(self, checked_pairs(clean, noisy, names)), **settings)

    def _factorized(self) -> tuple[FullMixture, Regression]:
        return factorize(self.joint.full_mixture(), self.joint.dimensions - self.clean_size)

    def error_bound(self) -> Tensor:
        """The lower bound on the estimate's error covariance (equation 15), ``(clean, clean)``."""
        marginal, regression = self._factorized()
        return (marginal.weights[:, None, None] * regression.covariances).sum(0)

    def forward(self, noisy: Tensor, noise: Mixture | None = None, *, lengths: Tensor | None = None) -> Estimate:
        """Map a batch.

        Args:
            noisy: ``(batch, time, noisy_size)``.
            noise: Not used; it is accepted so that this is a cleaner like the others.
            lengths: ``(batch,)`` frames, or None.

        Returns:
            The clean ``mean`` and ``variance``, each ``(batch, time, clean_size)``.
        """
        stacked, _ = self.stack(noisy, lengths)
        return stereo_mmse(stacked, self.joint.full_mixture(), lengths=lengths, temperature=self.temperature)
