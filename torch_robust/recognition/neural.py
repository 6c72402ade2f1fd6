"""A small hybrid acoustic model."""

import torch
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.networks import DilatedNetwork
from torch_robust._utils.padding import masked, prepare, time_mean
from torch_robust.mixtures.values import Estimate


class AcousticNetwork(nn.Module):
    """Log posteriors of HMM states from noisy features and, optionally, a cleaner's mean and variance.

    Args:
        bands: Of the log mel input.
        states: Outputs, such as ``WordModels.size``.
        cleaned: Whether ``forward`` also gets a cleaner's estimate.
        width, layers: Size of the network. Five layers see 31 frames either side.
    """

    def __init__(self, bands: int, states: int, *, cleaned: bool = False, width: int = 128, layers: int = 5) -> None:
        super().__init__()
        self.bands, self.cleaned = checks.integer("bands", bands), checks.flag("cleaned", cleaned)
        self.network = DilatedNetwork(bands * (3 if cleaned else 1), checks.integer("states", states), width, layers)

    def forward(self, noisy: Tensor, estimate: Estimate | None = None, *, lengths: Tensor | None = None) -> Tensor:
        """``(batch, time, states)``. Each utterance's mean is removed, so its level and channel do not matter."""
        noisy, valid = prepare("noisy", noisy, lengths, self.bands)
        if self.cleaned != (estimate is not None):
            raise ValueError(
                f"the network was built with cleaned={self.cleaned}; give an estimate if and only if that is true"
            )
        inputs = [noisy - time_mean(noisy, valid)]
        if estimate is not None:
            mean, variance = masked(estimate.mean, valid), masked(estimate.variance, valid)
            inputs += [mean - time_mean(mean, valid), (variance + 0.1).log()]
        return masked(self.network(torch.cat(inputs, -1) / 2, valid).to(noisy.dtype).log_softmax(-1), valid)
