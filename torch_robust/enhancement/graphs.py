"""A front end as the modules that ``export`` writes, whose inputs and outputs are plain tensors."""

import torch
from torch import Tensor, nn

from torch_robust._utils.history import History
from torch_robust.environment.mel_cleaner import mel_views
from torch_robust.environment.spectral import SpectralCleaner, amplitude_gain
from torch_robust.features import spectra as stft
from torch_robust.features.resynthesis import apply_gain
from torch_robust.frontend import RobustFrontEnd, SpectralFrontEnd


class Whole(nn.Module):
    """``(batch, samples)`` to the cleaned waveform, and the clean features with their variance."""

    def __init__(self, front_end: RobustFrontEnd, dry: float) -> None:
        super().__init__()
        self.front_end = front_end
        self.dry = dry

    def forward(self, waveform: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """As ``enhance`` and ``estimate``, with the work that they share done once."""
        module = self.front_end
        mel = module.front_end
        if not isinstance(module, SpectralFrontEnd):
            features = module.estimate(waveform)
            cleaned = apply_gain(waveform, features.gain(self.dry), features.frame_lengths, mel)
            return cleaned, features.mean, features.variance
        heard = module.spectral.hear(waveform, None, module.sample_rate)
        views, frame_lengths = mel_views(waveform, None, mel, module.spectral, heard)
        mean, variance = module.cleaner(views, mel.centres_hz, frame_lengths)
        return module.spectral.cleaned(heard, self.dry), mean, variance


class Step(nn.Module):
    """One hop of a stream, answered with the hop before it. The state is one vector a stream, and starts as zeros."""

    def __init__(self, cleaner: SpectralCleaner, sample_rate: int, dry: float) -> None:
        super().__init__()
        self.cleaner = cleaner
        self.hop = stft.hop_at(sample_rate)
        self.dry = dry
        history = History()
        cleaner(torch.zeros(1, 1, 2, self.hop + 1), torch.ones(1, 1, 1), history)
        self.past_shapes = [past.shape[1:] for past in history.latest]
        self.sizes = [1, self.hop, self.hop, *(shape.numel() for shape in self.past_shapes)]

    def forward(self, waveform: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        started, last_input, last_half, *pasts = state.split(self.sizes, 1)
        history = History(tuple(past.unflatten(1, shape) for past, shape in zip(pasts, self.past_shapes, strict=True)))
        running = torch.ones_like(started)
        frame = torch.cat([last_input, waveform], 1)
        present = torch.cat([started.expand_as(waveform), running.expand_as(waveform)], 1)

        spectra = stft.analyse(frame[:, None], present[:, None])
        posterior = self.cleaner(spectra, running[:, None], history)
        first_half, second_half = self.cleaner.filtered_frames(spectra, amplitude_gain(posterior.mean))[:, 0].chunk(
            2, 1
        )
        cleaned = (last_half + first_half).lerp(last_input, self.dry) * started
        latest = [past.flatten(1) for past in history.latest]
        return cleaned, torch.cat([running, waveform, second_half, *latest], 1)
