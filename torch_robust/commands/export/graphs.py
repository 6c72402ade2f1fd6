"""A front end as the modules that ``export`` writes, whose inputs and outputs are plain tensors."""

import torch
from torch import Tensor, nn

from torch_robust.frontends.base import FrontEnd


class Whole(nn.Module):
    """``(batch, samples)`` to the cleaned waveform, and the clean features with their variance."""

    def __init__(self, front_end: FrontEnd, dry: float) -> None:
        super().__init__()
        self.front_end = front_end
        self.dry = dry

    def forward(self, waveform: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The work that the two calls share is merged when the graph is simplified."""
        features = self.front_end.estimate(waveform)
        return self.front_end.enhance(waveform, dry=self.dry), features.mean, features.variance


class Step(nn.Module):
    """One hop of a stream, answered with the hop before it. The state is one vector a stream, and starts as zeros."""

    def __init__(self, front_end: FrontEnd, dry: float) -> None:
        super().__init__()
        self.front_end = front_end
        self.dry = dry
        self.shapes = {name: part.shape[1:] for name, part in front_end.initial_state().items()}
        self.sizes = [shape.numel() for shape in self.shapes.values()]

    def forward(self, waveform: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        parts = zip(self.shapes.items(), state.split(self.sizes, 1), strict=True)
        named = {name: part.unflatten(1, shape) for (name, shape), part in parts}
        cleaned, named = self.front_end.step(waveform, named, dry=self.dry)
        return cleaned, torch.cat([named[name].flatten(1) for name in self.shapes], 1)
