"""Layers that the networks share. They take and give cells as ``(batch, time, positions, channels)``."""

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn.functional import conv2d, layer_norm, linear, pad

from torch_robust._utils.padding import is_one_frame
from torch_robust.features.spectra import BANDS
from torch_robust.frontends.stream_state import StreamState, within

PATCH = 4
"""How many bands share one position of the local layers."""
POSITIONS = BANDS // PATCH


def _neighbours(positions: int, device: torch.device) -> Tensor:
    """For each position, its three by three taps among three frames that are padded by one position either side."""
    indices = torch.arange(3 * (positions + 2), device=device).view(3, -1)
    return indices.unfold(1, 3, 1).transpose(0, 1).flatten()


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
        kernel = rearrange(self.taps.weight, "out (time side size) -> out size time side", time=3, side=self.side)
        image = rearrange(cells, "batch time position size -> batch size time position")
        image = conv2d(image, kernel, self.taps.bias, 1, (margin, self.side // 2), (self.step, 1))
        image.relu_()  # In place on a view, it would cost the backward pass three copies.
        return rearrange(image, "batch size time position -> batch time position size")

    def _one_frame(self, extended: Tensor) -> Tensor:
        """The same as a matrix product, which starts several times faster."""
        batch, _, positions, _ = extended.shape
        taps = extended if self.step == 1 else extended[:, :: self.step]
        if self.side > 1:
            taps = pad(taps, (0, 0, 1, 1)).flatten(1, 2).index_select(1, _neighbours(positions, taps.device))
        return linear(taps.reshape(batch, 1, positions, -1), self.taps.weight, self.taps.bias).relu()

    def forward(self, cells: Tensor, mask: Tensor | None, state: StreamState | None) -> Tensor:
        """``cells`` is ``(batch, time, positions, channels)``. A ``state`` makes the layer causal."""
        if state is None:
            visible = cells if mask is None else cells * mask[..., None].to(cells.dtype)
            hidden = self._convolved(visible, self.step)
        elif is_one_frame(cells):
            hidden = self._one_frame(state.extend("input", cells, 2 * self.step))
        else:
            hidden = self._convolved(state.extend("input", cells, 2 * self.step), 0)
        return cells + linear(hidden, self.back.weight)


class Layers(nn.ModuleList):
    """One layer after another, each with its own part of the state."""

    def forward(self, cells: Tensor, mask: Tensor | None, state: StreamState | None) -> Tensor:
        for index, layer in enumerate(self):
            cells = layer(cells, mask, within(state, str(index)))
        return cells


class Stage(nn.Module):
    """Layers that see the whole spectrum at once, then local ones whose weights all frequencies share."""

    def __init__(self, channels: int, width: int, whole: Layers, local: Layers) -> None:
        super().__init__()
        self.gather = nn.Linear(POSITIONS * channels, width, bias=False)
        self.whole = whole
        self.scatter = nn.Linear(width, POSITIONS * channels, bias=False)
        self.local = local

    def forward(
        self, local: Tensor, whole: Tensor | float, mask: Tensor | None, state: StreamState | None
    ) -> tuple[Tensor, Tensor]:
        gathered = whole + self.gather(local.flatten(2))[:, :, None]
        gathered = self.whole(layer_norm(gathered, gathered.shape[-1:]), mask, within(state, "whole"))
        local = local + self.scatter(gathered).view_as(local)
        return self.local(local, mask, within(state, "local")), gathered


def matrices(layers: nn.Module) -> list[Tensor]:
    return [layer.weight for layer in layers.modules() if isinstance(layer, nn.Linear)]
