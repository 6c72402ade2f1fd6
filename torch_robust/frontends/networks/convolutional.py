"""The networks of ``general`` and ``live``.

They hold only convolutions, so they see a fixed stretch of time, and a stream cannot drift.
"""

from collections.abc import Sequence

from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust.frontends.networks.base import OUTPUTS
from torch_robust.frontends.networks.inputs import feature_count
from torch_robust.frontends.networks.layers import Layers, Residual, Stage, matrices
from torch_robust.frontends.networks.staged import StagedNetwork
from torch_robust.frontends.stream_state import StreamState

# The spacing in frames of each layer's three taps.
_FIRST_STEPS = 1, 2
_STAGE_STEPS = (4, 1, 8), (2, 1, 1)
_WHOLE_STEPS = 1, 4, 16


def _convolutions(channels: int, side: int, steps: Sequence[int]) -> Layers:
    return Layers(Residual(channels, side, step) for step in steps)


def _stage(channels: int, width: int, steps: Sequence[int]) -> Stage:
    return Stage(channels, width, _convolutions(width, 1, _WHOLE_STEPS), _convolutions(channels, 3, steps))


class ConvolutionalNetwork(StagedNetwork):
    """Convolutions over time and frequency, with layers between them that see the whole spectrum.

    Args:
        causal: Whether the input features are.
        channels, width: Sizes of the local layers, and of those that see the whole spectrum.
    """

    embedding_key = "places"
    stages_key = "stages"

    def __init__(self, *, causal: bool, channels: int, width: int) -> None:
        self.channels = checks.integer("channels", channels)
        self.width = checks.integer("width", width)
        stages = (_stage(channels, width, steps) for steps in _STAGE_STEPS)
        super().__init__(feature_count(causal), channels, _FIRST_STEPS, stages)


class MelNetwork(nn.Module):
    """From ``(batch, time, bands, features)`` to ``(batch, time, 4, bands)``, for any number of bands."""

    def __init__(self, features: int, channels: int) -> None:
        super().__init__()
        self.first = nn.Linear(features, checks.integer("channels", channels))
        self.local = _convolutions(channels, 3, (1, 2, 4, 8))
        self.last = nn.Linear(channels, OUTPUTS)
        self.last.weight.data.mul_(0.1)

    def hidden_matrices(self) -> list[Tensor]:
        return matrices(self.local)

    def forward(self, features: Tensor, mask: Tensor | None, state: StreamState | None) -> Tensor:
        local = self.first(features.to(self.first.weight.dtype))
        return self.last(self.local(local, mask, state)).mT.to(features.dtype)
