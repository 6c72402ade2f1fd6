"""What a spectral front end expects of its network."""

import abc
from collections.abc import Iterable

from torch import Tensor, nn

from torch_robust.frontends.networks.inputs import input_features
from torch_robust.frontends.stream_state import StreamState

OUTPUTS = 4
"""A mean and a variance for the speech, and for the noise."""


class PriorNetwork(nn.Module, abc.ABC):
    """Proposes the priors of every cell of a spectrogram.

    The constructor takes ``causal`` and the network's sizes as keywords, and keeps each size as an attribute of that
    name. A causal network is given a ``StreamState``, through which alone it may look at earlier frames.
    """

    context_seconds = 4
    """How much audio a block of a long recording needs on either side."""

    def input_features(self, spectra: Tensor, mask: Tensor, state: StreamState | None) -> Tensor:
        """What ``forward`` takes, from ``(batch, time, 2, bins)`` spectra. This part has no weights."""
        return input_features(spectra, mask, state)

    @abc.abstractmethod
    def forward(self, features: Tensor, mask: Tensor | None, state: StreamState | None) -> Tensor:
        """``(batch, time, OUTPUTS, BANDS)``. ``mask`` is ``(batch, time, 1)``, and zero in the padding."""

    @abc.abstractmethod
    def hidden_matrices(self) -> Iterable[Tensor]:
        """The weights between hidden layers. Training gives them Muon and weight decay, and the others neither."""
