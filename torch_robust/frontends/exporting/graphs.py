"""A front end as the modules that ``export`` writes, whose inputs and outputs are plain tensors."""

import torch
from torch import Tensor, nn

from torch_robust.frontends.base import FrontEnd
from torch_robust.frontends.exporting.runner import LOUDEST
from torch_robust.frontends.spectral import SpectralFrontEnd
from torch_robust.frontends.stream_state import StreamState

STEP_RATES = 4000, 192_000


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
    """One hop of a stream, answered with the hop before it. The state is one vector a stream, and starts as zeros.

    Its last element is the caller's to set: how many samples at the end of this hop lie past the end of the stream.
    The one before it is the probability of speech in the answer.
    """

    def __init__(self, front_end: FrontEnd, sample_rate: int, dry: float) -> None:
        super().__init__()
        if not isinstance(front_end, SpectralFrontEnd) or not front_end.causal:
            raise ValueError('a stream needs a causal front end, such as "live-v2"')
        self.front_end = front_end
        self.sample_rate = sample_rate
        self.dry = dry
        self.hop = front_end.hop_at(sample_rate)
        self.shapes = {name: part.shape[1:] for name, part in front_end._zero_state(1, self.hop, detects=True).items()}
        self.sizes = [*(shape.numel() for shape in self.shapes.values()), 1]

    def forward(self, waveform: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        *parts, padding = state.split(self.sizes, 1)
        named = {name: part.unflatten(1, shape) for (name, shape), part in zip(self.shapes.items(), parts, strict=True)}
        valid = torch.arange(self.hop, 0, -1, dtype=state.dtype) > padding
        sound = torch.where(valid & (waveform.abs() <= LOUDEST), waveform, 0)  # NaN fails the comparison too.
        mask = valid.to(sound.dtype)
        cleaned, named = self.front_end._step(sound, mask, StreamState(named), self.hop, self.dry, detects=True)
        return cleaned, torch.cat([*(named[name].flatten(1) for name in self.shapes), padding * 0], 1)
