"""The small network under both the acoustic model and the noise model."""

import torch
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.padding import masked


class DilatedNetwork(nn.Module):
    """Residual convolutions of three taps whose spacing runs 1, 2, 4, 8, 16, 1, ... Padding never leaks in."""

    def __init__(self, inputs: int, outputs: int, width: int, layers: int) -> None:
        super().__init__()
        self.first = nn.Linear(inputs, checks.integer("width", width))
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(checks.integer("layers", layers)))
        self.taps = nn.ModuleList(nn.Linear(3 * width, width) for _ in range(layers))
        self.last_norm = nn.LayerNorm(width)
        self.last = nn.Linear(width, outputs)

    def hidden_matrices(self) -> list[Tensor]:
        return [weight for weight in self.taps.parameters() if weight.dim() == 2]

    def forward(self, frames: Tensor, valid: Tensor) -> Tensor:
        hidden = self.first(masked(frames, valid).to(self.first.weight.dtype))
        mask = valid[..., None].to(hidden.dtype)
        for index, (norm, taps) in enumerate(zip(self.norms, self.taps, strict=True)):
            step = 2 ** (index % 5)
            centre = norm(hidden) * mask
            extended = nn.functional.pad(centre, (0, 0, step, step))
            before = extended[:, : -2 * step]
            after = extended[:, 2 * step :]
            hidden = hidden + taps(torch.cat([before, centre, after], -1)).relu()
        return self.last(self.last_norm(hidden))
