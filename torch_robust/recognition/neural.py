"""A small hybrid acoustic model."""

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.networks import DilatedNetwork
from torch_robust._utils.padding import masked, prepare, time_mean
from torch_robust.mixtures.values import Estimate


class AcousticNetwork(Float32Module):
    """Log posteriors of HMM states from noisy features and, optionally, a cleaner's mean and variance.

    Args:
        bands: Of the log mel input.
        states: Outputs, such as ``WordModels.size``.
        cleaned: Whether ``forward`` also gets a cleaner's estimate.
        width, layers: Size of the network. Five layers see 31 frames either side.

    Example:
        >>> AcousticNetwork(23, states=10)(torch.randn(1, 50, 23)).shape
        torch.Size([1, 50, 10])
    """

    def __init__(self, bands: int, states: int, *, cleaned: bool = False, width: int = 128, layers: int = 5) -> None:
        super().__init__()
        self.bands = checks.integer("bands", bands)
        self.cleaned = checks.flag("cleaned", cleaned)
        inputs = bands * (3 if cleaned else 1)
        self.network = DilatedNetwork(inputs, checks.integer("states", states), width, layers)

    def forward(self, noisy: Tensor, estimate: Estimate | None = None, *, lengths: Tensor | None = None) -> Tensor:
        """Classify every frame. Each utterance's mean is removed, so its level and channel do not matter.

        Args:
            noisy: ``(batch, time, bands)`` log mel.
            estimate: A cleaner's result, if and only if ``cleaned``.
            lengths: ``(batch,)`` frames, or None.

        Returns:
            ``(batch, time, states)`` log posteriors.
        """
        noisy, valid = prepare("noisy", noisy, lengths, self.bands)
        if self.cleaned != (estimate is not None):
            raise ValueError(
                f"the network was built with cleaned={self.cleaned}; give an estimate if and only if that is true"
            )
        inputs = [noisy - time_mean(noisy, valid)]
        if estimate is not None:
            mean = masked(estimate.mean, valid)
            variance = masked(estimate.variance, valid)
            inputs += [mean - time_mean(mean, valid), (variance + 0.1).log()]
        logits = self.network(torch.cat(inputs, -1) / 2, valid).to(noisy.dtype)
        return masked(logits.log_softmax(-1), valid)
