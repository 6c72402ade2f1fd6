"""SPLICE (Droppo, Acero and Deng 2001): one correction for each component of a mixture over the noisy features."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.padding import grouped, masked, prepare
from torch_robust._utils.precision import floored_softmax, full_precision
from torch_robust.mixtures.densities import DiagonalScorer
from torch_robust.mixtures.gaussian import GaussianMixture
from torch_robust.mixtures.values import Estimate, Mixture, checked
from torch_robust.stereo.mapper import checked_pairs


class Splice(Float32Module):
    """The simple stereo baseline (Droppo, Acero and Deng 2001): one correction for each region of the noisy features.

    Args:
        components: Regions.
        size: Features a frame.
        temperature: Divides the log posterior of the regions.

    Example:
        >>> clean = torch.randn(500, 3)
        >>> mapper = Splice(2, 3)
        >>> history = mapper.fit_pairs([clean], [clean + 4])
        >>> torch.allclose(mapper(clean[None] + 4).mean[0], clean, atol=0.01)
        True
    """

    variances: Tensor

    def __init__(self, components: int, size: int, *, temperature: float = 1.0) -> None:
        super().__init__()
        self.regions = GaussianMixture(components, size)
        self.temperature = checks.number("temperature", temperature, above=0)
        self.corrections = nn.Parameter(torch.zeros(components, size))
        self.register_buffer("variances", torch.ones(components, size))

    def extra_repr(self) -> str:
        return f"temperature={self.temperature}"

    def _posteriors(self, frames: Tensor, scorer: DiagonalScorer) -> Tensor:
        return floored_softmax(scorer.log_joint(frames) / self.temperature)

    @torch.no_grad()
    @full_precision
    def fit_pairs(
        self,
        clean: Sequence[Tensor],
        noisy: Sequence[Tensor],
        *,
        names: Sequence[str] | None = None,
        **settings: Any,
    ) -> Tensor:
        """As ``StereoMapper.fit_pairs``."""
        pairs = checked_pairs(clean, noisy, names)
        history = self.regions.fit([frames for _, frames in pairs], **settings)
        scorer = DiagonalScorer(self.regions.mixture())
        size = self.regions.dimensions
        sums = self.corrections.new_zeros(len(self.corrections), 2 * size + 1, dtype=torch.float64)
        for group in grouped(pairs, lambda pair: len(pair[0]), sums.device):
            target, frames = (torch.cat(side) for side in zip(*group, strict=True))
            change = (target - frames).to(self.corrections)
            probs = self._posteriors(frames.to(self.corrections), scorer)
            sums += probs.T @ torch.cat([change, change.square(), torch.ones_like(change[:, :1])], 1)
        mean, square, _ = (sums / sums[:, -1:].clamp_min(1e-3)).split(size, 1)
        self.corrections.copy_(mean)
        self.variances.copy_((square - mean.square()).clamp_min(0))
        return history

    @full_precision
    def forward(self, noisy: Tensor, noise: Mixture | None = None, *, lengths: Tensor | None = None) -> Estimate:
        """Map a batch.

        Args:
            noisy: ``(batch, time, size)``.
            noise: Not used; it is accepted so that this is a cleaner like the others.
            lengths: ``(batch,)`` frames, or None.

        Returns:
            The clean ``mean`` and ``variance``, each ``(batch, time, size)``.
        """
        noisy, valid = prepare("noisy", noisy, lengths, self.regions.dimensions)
        scorer = DiagonalScorer(checked("regions", self.regions.mixture(), noisy, shared=True))
        moments = torch.cat([self.corrections, self.corrections.square() + self.variances], 1).to(noisy.dtype)
        # x = y + Σ_k p(k | y) r_k.
        frames = noisy.flatten(0, 1)
        averages = in_chunks(lambda frames: self._posteriors(frames, scorer) @ moments, frames, cost=len(moments))
        correction, square = averages.unflatten(0, valid.shape).chunk(2, -1)
        variance = (square - correction.square()).clamp_min(0)
        return Estimate(masked(noisy + correction, valid), masked(variance, valid))
