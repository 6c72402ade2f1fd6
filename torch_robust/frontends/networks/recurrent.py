"""The networks of ``general-v2`` and ``live-v2``.

Convolutions see a cell's neighbours, and gated linear recurrences remember the seconds around it. Their gates depend
on the input alone (Feng et al. 2024), so all matrix products run on every frame at once.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm

from torch_robust._utils import checks
from torch_robust.frontends.averages import gated_averages
from torch_robust.frontends.networks import inputs
from torch_robust.frontends.networks.layers import Layers, Residual, Stage
from torch_robust.frontends.networks.staged import StagedNetwork
from torch_robust.frontends.stream_state import StreamState


class Recurrence(nn.Module):
    """Running averages over time at rates that the input sets, gated and added to the input.

    Unless the layer is causal, half of them run backwards.
    """

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.project = nn.Linear(channels, 3 * channels)
        self.back = nn.Linear(channels, channels, bias=False)
        # Time constants start between 2 and 35 frames, in either direction.
        self.project.bias.data[:channels] = torch.linspace(0, 4, channels // 2).repeat(2)

    def forward(self, cells: Tensor, mask: Tensor | None, state: StreamState | None) -> Tensor:
        projections = self.project(layer_norm(cells, cells.shape[-1:]))
        return cells + self.back(gated_averages(projections, mask, state))


def _stage(channels: int, width: int, depth: int, local_steps: tuple[int, ...]) -> Stage:
    whole = Layers()
    for _ in range(depth):
        whole.extend([Recurrence(width), Residual(width, 1, 1)])
    local = Layers([Recurrence(channels), *(Residual(channels, 3, step) for step in local_steps)])
    return Stage(channels, width, whole, local)


class RecurrentNetwork(StagedNetwork):
    """Stages that look at the whole spectrum and then at each part of it, with a recurrence in both.

    Args:
        causal: Use no later frame, and keep little state.
        channels, width: Sizes of the local layers, and of those that see the whole spectrum. Both are even.
        stages: How many stages there are.
        depth: How many recurrences of a stage see the whole spectrum.
    """

    context_seconds = 8
    embedding_key = "positions"
    stages_key = "body"

    def __init__(self, *, causal: bool, channels: int, width: int, stages: int, depth: int) -> None:
        self.channels = checks.integer("channels", channels)
        self.width = checks.integer("width", width)
        self.stages = checks.integer("stages", stages)
        self.depth = checks.integer("depth", depth)
        if channels % 2 or width % 2:
            raise ValueError(f"channels and width must be even, got {channels} and {width}")
        features = inputs.RECURSIVE_FEATURES if causal else inputs.feature_count(causal)
        steps = (1, 1) if causal else (2, 1)
        body = (_stage(channels, width, depth, steps) for _ in range(stages))
        super().__init__(features, channels, reversed(steps), body)

    def input_features(self, spectra: Tensor, mask: Tensor, state: StreamState | None) -> Tensor:
        if state is None:
            return inputs.input_features(spectra, mask, None)
        return inputs.recursive_features(spectra, state)
