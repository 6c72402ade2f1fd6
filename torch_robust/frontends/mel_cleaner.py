"""From a cleaned waveform to the posterior of the clean log mel features.

The log mel of a cleaned waveform has holes where noise hid the speech, and no variance. So it serves
only to propose priors, and Algonquin infers the features from the noisy ones.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.padding import masked, valid_steps, zero_extended
from torch_robust.environment.likelihood import InteractionLikelihood
from torch_robust.features.mel import MelFrontEnd
from torch_robust.frontends.averages import moving_maximum
from torch_robust.frontends.cells import infer_speech, proposed_priors
from torch_robust.frontends.networks.convolutional import MelNetwork
from torch_robust.frontends.spectral_cleaner import SpectralCleaner, amplitude_gain
from torch_robust.frontends.stream_state import StreamState
from torch_robust.mixtures import Estimate

_FEATURES = 7
_SPAN = 256
_FLOOR = 40  # Nats; every log mel lies above its negative.


class MelViews(NamedTuple):
    """``(batch, time, bands)`` log mel of one recording under four gains."""

    noisy: Tensor
    speech: Tensor
    raised: Tensor
    """The speech one posterior deviation above its mean."""
    noise: Tensor


def mel_views(
    waveform: Tensor, lengths: Tensor | None, front_end: MelFrontEnd, cleaner: SpectralCleaner
) -> tuple[MelViews, Tensor]:
    """The views of ``(batch, samples)``, and their frame lengths."""
    noisy, frame_lengths = front_end(waveform, lengths)
    analysis = cleaner.analyse(waveform, lengths, front_end.sample_rate)
    mean, variance = analysis.posterior

    def under(gain: Tensor) -> Tensor:
        return front_end(cleaner.filtered(analysis, gain), lengths).log_mel

    speech_gain = amplitude_gain(mean)
    raised_gain = amplitude_gain(mean + variance.sqrt())
    noise_gain = 1.01 - speech_gain  # Never zero, so that its logarithm is steady.
    return MelViews(noisy, under(speech_gain), under(raised_gain), under(noise_gain)), frame_lengths


class MelCleaner(nn.Module):
    """One set of weights serves any number of bands.

    Args:
        causal: Use no later frame.
        channels: Size of the network.
        variance_scale: Calibrates the variance, which the network learns on noise that it knows.
    """

    def __init__(self, *, causal: bool, channels: int, variance_scale: float = 1.0) -> None:
        super().__init__()
        self.causal = checks.flag("causal", causal)
        self.variance_scale = checks.number("variance_scale", variance_scale, above=0)
        self.network = MelNetwork(_FEATURES, channels)
        self.likelihood = InteractionLikelihood(error_variance=0.01, phase_variance=0.1)

    def _level(self, speech: Tensor, mask: Tensor) -> Tensor:
        """The loudest frame of speech nearby."""
        height = (speech.logsumexp(-1, keepdim=True) + _FLOOR) * mask
        after = 0 if self.causal else _SPAN // 2
        return moving_maximum(zero_extended(height, _SPAN - 1 - after, after), _SPAN) - _FLOOR

    def forward(self, views: MelViews, centres_hz: Tensor, lengths: Tensor | None = None) -> Estimate:
        noisy = views.noisy
        valid = valid_steps(noisy, lengths)
        mask = valid[..., None].to(noisy.dtype)
        # Filtering smears sound into digital silence, where a view then lies far above anything that training saw.
        speech = (views.speech - noisy).clamp(-20, 2)
        noise = (views.noise - noisy).clamp(-20, 2)
        loudness = (noisy - self._level(views.speech, mask)).clamp(-25, 10)
        frequency = (centres_hz.to(noisy.dtype) / 1500).log().expand_as(noisy)
        deviation = (views.raised - views.speech).clamp(-1, 5)
        levels = loudness / 4 + 2, (loudness + speech) / 4 + 2
        features = [speech / 3, (speech / 2).exp(), noise / 3, deviation, *levels, frequency]
        outputs = self.network(torch.stack(features, -1), mask, StreamState() if self.causal else None)

        # The network corrects the log odds of each source's share of the amplitude.
        odds = (speech - noise) / 2
        start = torch.stack([odds, -odds, torch.zeros_like(odds), torch.zeros_like(odds)], 2)
        mean, variance = infer_speech(0.0, proposed_priors(start + outputs), self.likelihood)
        return Estimate(masked(noisy + mean, valid), masked(self.variance_scale * variance, valid))
