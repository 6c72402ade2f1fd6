"""A direct estimate of an utterance's channel from its long-term spectrum."""

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.padding import prepare
from torch_robust._utils.precision import full_precision
from torch_robust.environment.layer import AlgonquinLayer
from torch_robust.environment.level import band_levels, magnitudes_above_noise, smooth_channel
from torch_robust.mixtures.values import Estimate, Mixture, single


@full_precision
def estimate_channel(noisy: Tensor, valid: Tensor, speech: Mixture, prior_variance: float) -> Tensor:
    """How far the speech's spectrum lies above the prior's, smoothed over bands, ``(batch, 1, bands)``."""
    magnitudes, peak = magnitudes_above_noise(noisy, valid)
    logs = (speech.means / 2 + speech.variances / 8).to(noisy.dtype)  # Of each component's expected magnitudes.
    top = logs.detach().max()
    expected = band_levels((logs - top).clamp_min(-30).exp()[None], speech.weights[None]) + 2 * top
    difference = band_levels(magnitudes, valid) + peak - expected
    return smooth_channel(difference, prior_variance) * valid[:, :1, None]


class ChannelMatched(Float32Module):
    """Algonquin (Kristjansson 2002) under each utterance's estimated level and channel.

    Only the noise is removed from the answer. The estimate, from the long-term spectrum, is this library's own.

    Args:
        layer: Holds the prior and the settings.
        prior_variance: How far, in squared nats, the channel's shape is expected to stray.

    Example:
        >>> from torch_robust import AlgonquinLayer, GaussianMixture
        >>> from torch_robust.environment import QuietFramesNoise
        >>> cleaner = ChannelMatched(AlgonquinLayer(GaussianMixture(8, 23)))
        >>> noisy = torch.randn(2, 50, 23) + torch.linspace(0, 3, 23)  # Through a channel that rises.
        >>> cleaner(noisy, QuietFramesNoise()(noisy)).mean.shape
        torch.Size([2, 50, 23])
    """

    def __init__(self, layer: AlgonquinLayer, *, prior_variance: float = 4.0) -> None:
        super().__init__()
        self.layer = layer
        self.prior_variance = checks.number("prior_variance", prior_variance, above=0)

    def forward(self, noisy: Tensor, noise: Mixture, *, lengths: Tensor | None = None) -> Estimate:
        """Clean a batch.

        Args:
            noisy: ``(batch, time, bands)`` log mel.
            noise: Shared, per utterance or per frame.
            lengths: ``(batch,)`` frames, or None.

        Returns:
            ``mean`` and ``variance`` of the speech with its channel, each ``(batch, time, bands)``.
        """
        noisy, valid = prepare("noisy", noisy, lengths, self.layer.speech.dimensions)
        channel = estimate_channel(noisy, valid, self.layer.speech.mixture(), self.prior_variance)
        posterior = self.layer(noisy, noise, single(channel, torch.zeros_like(channel)), lengths=lengths)
        return Estimate(posterior.mean + posterior.channel_mean, posterior.variance)
