"""Splitting a noise Gaussian, so that the interaction is linearised at several points (Kristjansson 2002, 8.4)."""

import torch
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust.mixtures.values import Mixture


def split_mixture(mixture: Mixture, parts: int, share: float = 0.5) -> Mixture:
    """Each Gaussian as ``parts`` evenly spaced ones, with every band's mean and variance kept.

    ``share`` of the variance goes into the spacing. All bands move together, as a change of level does.
    """
    weights, means, variances = mixture
    places = torch.linspace(-1, 1, parts, dtype=means.dtype, device=means.device)
    offsets = (places / places.square().mean().sqrt()).repeat(means.shape[-2])[:, None]
    means, variances = means.repeat_interleave(parts, -2), variances.repeat_interleave(parts, -2)
    return Mixture(
        weights.repeat_interleave(parts, -1) / parts,
        means + offsets * (share * variances).sqrt(),
        (1 - share) * variances,
    )


class SplitNoise(nn.Module):
    """A noise estimator that splits another's Gaussians; see ``split_mixture``."""

    def __init__(self, estimator: nn.Module, *, parts: int = 2, share: float = 0.5) -> None:
        super().__init__()
        self.estimator = estimator
        self.parts = checks.integer("parts", parts, 2)
        self.share = checks.number("share", share, above=0, below=1)

    def forward(self, noisy: Tensor, lengths: Tensor | None = None) -> Mixture:
        return split_mixture(self.estimator(noisy, lengths), self.parts, self.share)
