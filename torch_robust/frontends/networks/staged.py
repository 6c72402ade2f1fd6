"""The plan that the packaged networks share: local layers on patches of bands, and then stages."""

from collections.abc import Iterable

import torch
from einops import rearrange
from torch import Tensor, nn

from torch_robust.frontends.networks.base import OUTPUTS, PriorNetwork
from torch_robust.frontends.networks.layers import PATCH, POSITIONS, Layers, Residual, Stage, matrices
from torch_robust.frontends.stream_state import StreamState, within


class StagedNetwork(PriorNetwork):
    """The ``stages`` come from a generator, so that a seed draws all weights in the order of the layers."""

    # The released keys of the state_dict, for the positional embedding over frequency and for the stages.
    embedding_key: str
    stages_key: str

    def __init__(self, features: int, channels: int, first_steps: Iterable[int], stages: Iterable[Stage]) -> None:
        super().__init__()
        self.first = nn.Linear(features * PATCH, channels)
        self.register_parameter(self.embedding_key, nn.Parameter(0.1 * torch.randn(POSITIONS, channels)))
        self.local = Layers(Residual(channels, 3, step) for step in first_steps)
        self.add_module(self.stages_key, nn.ModuleList(stages))
        self.last = nn.Linear(channels, OUTPUTS * PATCH)
        self.last.weight.data.mul_(0.3)

    def hidden_matrices(self) -> list[Tensor]:
        return matrices(self.local) + matrices(getattr(self, self.stages_key))

    def forward(self, features: Tensor, mask: Tensor | None, state: StreamState | None) -> Tensor:
        embedding = getattr(self, self.embedding_key)
        patches = rearrange(features, "batch time size (position band) -> batch time position (size band)", band=PATCH)
        local = self.first(patches.to(embedding.dtype))
        local = self.local(local + embedding.to(local.dtype), mask, within(state, "local"))
        whole = 0.0
        for index, stage in enumerate(getattr(self, self.stages_key)):
            local, whole = stage(local, whole, mask, within(state, f"{self.stages_key}.{index}"))
        patches = self.last(local)
        outputs = rearrange(patches, "batch time position (size band) -> batch time size (position band)", band=PATCH)
        return outputs.to(features.dtype)
