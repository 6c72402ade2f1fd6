"""The networks of ``general`` and ``live``.

They hold only convolutions, so they see a fixed stretch of time, and a stream cannot drift.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, layer_norm, linear, pad

from torch_robust._utils import checks
from torch_robust.features.spectra import BANDS
from torch_robust.frontends.history import History, is_one_frame, within
from torch_robust.frontends.networks.base import OUTPUTS, PriorNetwork
from torch_robust.frontends.networks.inputs import FUTURE_FLOOR, feature_count

_PATCH = 4  # Bands that share one position of the local layers.
# The spacing in frames of each layer's three taps.
_FIRST_STEPS = 1, 2
_STAGE_STEPS = (4, 1, 8), (2, 1, 1)
_WHOLE_STEPS = 1, 4, 16


class Residual(nn.Module):
    """A convolution over three frames ``step`` apart and ``side`` positions (1 or 3), added to its input."""

    def __init__(self, channels: int, side: int, step: int) -> None:
        super().__init__()
        self.side = side
        self.step = step
        self.taps = nn.Linear(3 * side * channels, channels)
        self.back = nn.Linear(channels, channels, bias=False)

    def _convolved(self, cells: Tensor, margin: int) -> Tensor:
        # Both permutations keep the channels innermost in memory, which is the fast layout.
        kernel = self.taps.weight.view(-1, 3, self.side, cells.shape[3]).permute(0, 3, 1, 2)
        image = conv2d(cells.permute(0, 3, 1, 2), kernel, self.taps.bias, 1, (margin, self.side // 2), (self.step, 1))
        return image.permute(0, 2, 3, 1)

    def _one_frame(self, extended: Tensor) -> Tensor:
        """The same as a matrix product, which starts several times faster."""
        batch, _, positions, channels = extended.shape
        taps = extended if self.step == 1 else extended[:, :: self.step]
        if self.side > 1:
            taps = pad(taps, (0, 0, 1, 1)).contiguous()
            taps = taps.as_strided((batch, positions, 3, 3 * channels), (taps.stride(0), channels, taps.stride(1), 1))
        return linear(taps.reshape(batch, 1, positions, -1), self.taps.weight, self.taps.bias)

    def forward(self, cells: Tensor, mask: Tensor | None, history: History | None) -> Tensor:
        """``cells`` is ``(batch, time, positions, channels)``. A ``history`` makes the layer causal."""
        if history is None:
            visible = cells if mask is None else cells * mask[..., None].to(cells.dtype)
            hidden = self._convolved(visible, self.step)
        elif is_one_frame(cells):
            hidden = self._one_frame(history.extend("input", cells, 2 * self.step))
        else:
            hidden = self._convolved(history.extend("input", cells, 2 * self.step), 0)
        return cells + linear(hidden.relu_(), self.back.weight)

    @torch.no_grad()
    def make_causal(self) -> None:
        """Turn centred taps into a first guess at causal ones: the current frame stands in for the future."""
        past, now, future = self.taps.weight.chunk(3, 1)
        self.taps.weight.copy_(torch.cat([torch.zeros_like(past), past, now + future], 1))


class _Layers(nn.ModuleList):
    def __init__(self, channels: int, side: int, steps: Sequence[int]) -> None:
        super().__init__(Residual(channels, side, step) for step in steps)

    def forward(self, cells: Tensor, mask: Tensor | None, history: History | None) -> Tensor:
        for index, layer in enumerate(self):
            cells = layer(cells, mask, within(history, str(index)))
        return cells


class _Stage(nn.Module):
    """Layers that see the whole spectrum at once, then local ones whose weights all frequencies share."""

    def __init__(self, channels: int, width: int, steps: Sequence[int]) -> None:
        super().__init__()
        self.gather = nn.Linear(BANDS // _PATCH * channels, width, bias=False)
        self.whole = _Layers(width, 1, _WHOLE_STEPS)
        self.scatter = nn.Linear(width, BANDS // _PATCH * channels, bias=False)
        self.local = _Layers(channels, 3, steps)

    def forward(
        self, local: Tensor, whole: Tensor | float, mask: Tensor | None, history: History | None
    ) -> tuple[Tensor, Tensor]:
        gathered = whole + self.gather(local.flatten(2))[:, :, None]
        gathered = self.whole(layer_norm(gathered, gathered.shape[-1:]), mask, within(history, "whole"))
        local = local + self.scatter(gathered).view_as(local)
        return self.local(local, mask, within(history, "local")), gathered


def _matrices(layers: nn.Module) -> list[Tensor]:
    return [layer.weight for layer in layers.modules() if isinstance(layer, nn.Linear)]


class ConvolutionalNetwork(PriorNetwork):
    """Convolutions over time and frequency, with layers between them that see the whole spectrum.

    Args:
        causal: Whether the input features are.
        channels, width: Sizes of the local layers, and of those that see the whole spectrum.
    """

    def __init__(self, *, causal: bool, channels: int, width: int) -> None:
        super().__init__()
        self.first = nn.Linear(feature_count(causal) * _PATCH, checks.integer("channels", channels))
        # A positional embedding over frequency. Its name is a released key of the state_dict.
        self.places = nn.Parameter(0.1 * torch.randn(BANDS // _PATCH, channels))
        self.local = _Layers(channels, 3, _FIRST_STEPS)
        self.stages = nn.ModuleList(_Stage(channels, checks.integer("width", width), steps) for steps in _STAGE_STEPS)
        self.last = nn.Linear(channels, OUTPUTS * _PATCH)
        self.last.weight.data.mul_(0.3)

    @property
    def channels(self) -> int:
        return self.first.out_features

    @property
    def width(self) -> int:
        return len(self.get_parameter("stages.0.gather.weight"))

    def hidden_matrices(self) -> list[Tensor]:
        return _matrices(self.local) + _matrices(self.stages)

    def forward(self, features: Tensor, mask: Tensor | None, history: History | None) -> Tensor:
        patches = features.unflatten(3, (-1, _PATCH)).transpose(2, 3).flatten(3)
        local = self.first(patches.to(self.places.dtype))
        local = self.local(local + self.places.to(local.dtype), mask, within(history, "local"))
        whole = 0.0
        for index, stage in enumerate(self.stages):
            local, whole = stage(local, whole, mask, within(history, f"stages.{index}"))
        return self.last(local).unflatten(3, (OUTPUTS, _PATCH)).transpose(2, 3).flatten(3).to(features.dtype)

    @torch.no_grad()
    def make_causal(self) -> None:
        """Change the weights to a first guess at those of a causal network."""
        for layer in self.modules():
            if isinstance(layer, Residual):
                layer.make_causal()
        # The noise floor of the past stands in for that of the future.
        by_feature = list(self.first.weight.split(_PATCH, 1))
        future_floor = by_feature.pop(FUTURE_FLOOR)
        by_feature[FUTURE_FLOOR - 1] = by_feature[FUTURE_FLOOR - 1] + future_floor
        self.first.weight = nn.Parameter(torch.cat(by_feature, 1))


class MelNetwork(nn.Module):
    """From ``(batch, time, bands, features)`` to ``(batch, time, 4, bands)``, for any number of bands."""

    def __init__(self, features: int, channels: int) -> None:
        super().__init__()
        self.first = nn.Linear(features, checks.integer("channels", channels))
        self.local = _Layers(channels, 3, (1, 2, 4, 8))
        self.last = nn.Linear(channels, OUTPUTS)
        self.last.weight.data.mul_(0.1)

    def hidden_matrices(self) -> list[Tensor]:
        return _matrices(self.local)

    def forward(self, features: Tensor, mask: Tensor | None, history: History | None) -> Tensor:
        local = self.first(features.to(self.first.weight.dtype))
        return self.last(self.local(local, mask, history)).mT.to(features.dtype)
