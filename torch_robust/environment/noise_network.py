"""A learnt noise estimator."""

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.networks import DilatedNetwork
from torch_robust._utils.padding import masked, prepare, time_mean
from torch_robust.environment.noise import audible, noise_from_frames, quiet_frames
from torch_robust.mixtures.values import Mixture


class NoiseNetwork(Float32Module):
    """Predicts a noise mixture for every frame; train it through ``AlgonquinLayer``.

    It sees the spectrum only relative to the utterance's own quiet frames and average, so a gain
    on the input moves its means by as much. Untrained, it is close to ``QuietFramesNoise``.

    Args:
        bands: Of the log mel input.
        components: Of the mixture. Algonquin's cost grows in proportion.
        width, layers: Size of the network. Five layers see 31 frames either side.

    Example:
        >>> NoiseNetwork(23, components=2)(torch.randn(4, 50, 23)).means.shape
        torch.Size([4, 50, 2, 23])
    """

    def __init__(self, bands: int, *, components: int = 1, width: int = 64, layers: int = 5) -> None:
        super().__init__()
        self.bands = checks.integer("bands", bands)
        self.components = checks.integer("components", components)
        self.network = DilatedNetwork(4 * bands, components * (3 * bands + 1), width, layers)
        with torch.no_grad():
            self.network.last.weight.mul_(0.1)

    def forward(self, noisy: Tensor, lengths: Tensor | None = None) -> Mixture:
        """Predict each frame's noise.

        Args:
            noisy: ``(batch, time, bands)`` log mel.
            lengths: ``(batch,)`` frames, or None.

        Returns:
            A ``Mixture`` whose means are ``(batch, time, components, bands)``, zero in the padding.
        """
        noisy, valid = prepare("noisy", noisy, lengths, self.bands)
        _, floor, spread = noise_from_frames(noisy, quiet_frames(noisy, valid, 0.3, 5))
        average = time_mean(noisy, audible(noisy, valid))
        excess = (noisy - floor).clamp(-10, 20)
        shape = (noisy - average.mean(-1, keepdim=True)).clamp(-20, 20)
        summary = torch.cat([spread.log(), average - floor], -1).expand(-1, noisy.shape[1], -1)
        features = torch.cat([excess / 2, shape / 3, summary / 2], -1)
        outputs = self.network(features, valid).to(noisy.dtype)
        shift, follow, log_scale, logits = outputs.unflatten(-1, (self.components, -1)).split(self.bands, -1)
        # Where noise dominates, it equals the observation; a gate lets the mean follow it in fine detail.
        means = floor[:, None] + shift + (follow - 2).sigmoid() * excess[:, :, None]
        variances = 0.01 + (log_scale - 1).clamp(-8, 4).exp()
        weights = logits[..., 0].softmax(-1)
        return Mixture(masked(weights, valid), masked(means, valid), masked(variances, valid))
