"""Spectral subtraction on mel bands (Boll 1979), the simplest baseline."""

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.padding import masked, neighbours, prepare
from torch_robust.mixtures.values import Estimate, Mixture, collapse, over_frames


class SpectralSubtraction(Float32Module):
    """Subtract the expected noise from each band (Boll 1979).

    Args:
        oversubtraction: The multiple of the noise that is subtracted.
        floor: The smallest power gain.
        exponent: 1 subtracts powers and 0.5 magnitudes.
        reach: Frames either side that are averaged to compute the gain.

    Example:
        >>> from torch_robust import Mixture
        >>> noise = Mixture(torch.ones(1), torch.tensor([[1.0]]).log(), torch.zeros(1, 1))
        >>> SpectralSubtraction(oversubtraction=1)(torch.tensor([[[4.0]]]).log(), noise).mean.exp().round()
        tensor([[[3.]]])
    """

    def __init__(
        self, *, oversubtraction: float = 1.6, floor: float = 0.3, exponent: float = 1.0, reach: int = 0
    ) -> None:
        super().__init__()
        self.oversubtraction = checks.number("oversubtraction", oversubtraction, minimum=0)
        self.floor = checks.number("floor", floor, above=0, maximum=1)
        self.exponent = checks.number("exponent", exponent, above=0, maximum=2)
        self.reach = checks.integer("reach", reach, 0)

    def forward(self, noisy: Tensor, noise: Mixture, *, lengths: Tensor | None = None) -> Estimate:
        """Clean a batch.

        Args:
            noisy: ``(batch, time, bands)`` log mel.
            noise: Shared, per utterance or per frame.
            lengths: ``(batch,)`` frames, or None.

        Returns:
            The clean speech's ``mean`` and a ``variance`` of zero, each ``(batch, time, bands)``.
        """
        noisy, valid = prepare("noisy", noisy, lengths)
        mean, variance = collapse(*over_frames("noise", noise, noisy, valid))
        level = neighbours(noisy, valid, self.reach).mean(2)
        log_ratio = self.exponent * (mean - level) + self.exponent**2 * variance / 2  # The log-normal's mean.
        # (7.5) of Kristjansson (2002), as a gain: |X|² / |Y|² = 1 - |N|² / |Y|².
        gain = (1 - self.oversubtraction * log_ratio.clamp_max(30).exp()).clamp_min(self.floor**self.exponent)
        return Estimate(masked(noisy + gain.log() / self.exponent, valid), torch.zeros_like(noisy))
