"""Splitting a noise Gaussian, so that the interaction is linearised at several points (Kristjansson 2002, 8.4)."""

import torch
from einops import repeat
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.modules import Float32Module
from torch_robust.mixtures.values import Mixture


class SplitNoise(Float32Module):
    """A noise estimator that splits another's Gaussians into levels (Kristjansson 2002, 8.4).

    Args:
        estimator: Called as ``estimator(noisy, lengths)``.
        parts: Into which each Gaussian is split. Every band keeps its overall mean and variance.
        share: Of the variance, which goes into their spacing.

    Example:
        >>> from torch_robust.environment import FirstFramesNoise
        >>> SplitNoise(FirstFramesNoise(), parts=4)(torch.randn(1, 50, 23)).weights
        tensor([[0.2500, 0.2500, 0.2500, 0.2500]])
    """

    def __init__(self, estimator: nn.Module, *, parts: int = 2, share: float = 0.5) -> None:
        super().__init__()
        self.estimator = estimator
        self.parts = checks.integer("parts", parts, 2)
        self.share = checks.number("share", share, above=0, below=1)

    def forward(self, noisy: Tensor, lengths: Tensor | None = None) -> Mixture:
        """Estimate the noise.

        Args:
            noisy: ``(batch, time, bands)`` log mel.
            lengths: ``(batch,)`` frames, or None.

        Returns:
            The estimator's ``Mixture`` with ``parts`` times the components, such as ``(batch, parts, bands)``.
        """
        weights, means, variances = self.estimator(noisy, lengths)
        # The parts are evenly spaced. All bands move together, as a change of level does.
        places = torch.linspace(-1, 1, self.parts, dtype=means.dtype, device=means.device)
        offsets = repeat(places / places.square().mean().sqrt(), "part -> (k part) 1", k=means.shape[-2])
        weights = repeat(weights, "... k -> ... (k part)", part=self.parts) / self.parts
        means = repeat(means, "... k band -> ... (k part) band", part=self.parts)
        variances = repeat(variances, "... k band -> ... (k part) band", part=self.parts)
        return Mixture(weights, means + offsets * (self.share * variances).sqrt(), (1 - self.share) * variances)
