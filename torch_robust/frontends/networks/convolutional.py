"""The networks of ``general`` and ``live``.

They hold only convolutions, so they see a fixed stretch of time, and a stream cannot drift.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust.frontends.networks.base import OUTPUTS, PriorNetwork
from torch_robust.frontends.networks.inputs import FUTURE_FLOOR, feature_count
from torch_robust.frontends.networks.layers import (
    PATCH,
    POSITIONS,
    Layers,
    Residual,
    Stage,
    from_patches,
    matrices,
    patches,
)
from torch_robust.frontends.stream_state import StreamState, within

# The spacing in frames of each layer's three taps.
_FIRST_STEPS = 1, 2
_STAGE_STEPS = (4, 1, 8), (2, 1, 1)
_WHOLE_STEPS = 1, 4, 16


def _convolutions(channels: int, side: int, steps: Sequence[int]) -> Layers:
    return Layers(Residual(channels, side, step) for step in steps)


def _stage(channels: int, width: int, steps: Sequence[int]) -> Stage:
    return Stage(channels, width, _convolutions(width, 1, _WHOLE_STEPS), _convolutions(channels, 3, steps))


class ConvolutionalNetwork(PriorNetwork):
    """Convolutions over time and frequency, with layers between them that see the whole spectrum.

    Args:
        causal: Whether the input features are.
        channels, width: Sizes of the local layers, and of those that see the whole spectrum.
    """

    def __init__(self, *, causal: bool, channels: int, width: int) -> None:
        super().__init__()
        self.first = nn.Linear(feature_count(causal) * PATCH, checks.integer("channels", channels))
        # A positional embedding over frequency. Its name is a released key of the state_dict.
        self.places = nn.Parameter(0.1 * torch.randn(POSITIONS, channels))
        self.local = _convolutions(channels, 3, _FIRST_STEPS)
        self.stages = nn.ModuleList(_stage(channels, checks.integer("width", width), steps) for steps in _STAGE_STEPS)
        self.last = nn.Linear(channels, OUTPUTS * PATCH)
        self.last.weight.data.mul_(0.3)

    @property
    def channels(self) -> int:
        return self.first.out_features

    @property
    def width(self) -> int:
        return len(self.get_parameter("stages.0.gather.weight"))

    def hidden_matrices(self) -> list[Tensor]:
        return matrices(self.local) + matrices(self.stages)

    def forward(self, features: Tensor, mask: Tensor | None, state: StreamState | None) -> Tensor:
        local = self.first(patches(features).to(self.places.dtype))
        local = self.local(local + self.places.to(local.dtype), mask, within(state, "local"))
        whole = 0.0
        for index, stage in enumerate(self.stages):
            local, whole = stage(local, whole, mask, within(state, f"stages.{index}"))
        return from_patches(self.last(local)).to(features.dtype)

    @torch.no_grad()
    def make_causal(self) -> None:
        """Change the weights to a first guess at those of a causal network."""
        for layer in self.modules():
            if isinstance(layer, Residual):
                layer.make_causal()
        # The noise floor of the past stands in for that of the future.
        by_feature = list(self.first.weight.split(PATCH, 1))
        future_floor = by_feature.pop(FUTURE_FLOOR)
        by_feature[FUTURE_FLOOR - 1] = by_feature[FUTURE_FLOOR - 1] + future_floor
        self.first.weight = nn.Parameter(torch.cat(by_feature, 1))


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
