"""The perceptual model of PESQ (Rix et al. 2001) as a loss, after Martín-Doñas et al. (2018).

It takes the front ends' own frames and equal Bark bands, and needs no alignment in time. So it follows the score,
but does not give it.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, one_hot

from torch_robust._utils.precision import full_precision
from torch_robust.data.read_speech import RATE
from torch_robust.features import spectra as stft

_BANDS = 48
_BARKS = 21.3  # Up to 8 kHz.
_LISTENING_LEVEL = 1e9  # Powers count from 0 dB SPL.
_ZWICKER_EXPONENT = 0.23
_SONES = 0.187
_SYLLABLE = 16  # Frames.


def _hearing_threshold(kilohertz: Tensor) -> Tensor:
    """Terhardt (1979)."""
    decibels = 3.64 * kilohertz**-0.8 - 6.5 * (-0.6 * (kilohertz - 3.3).square()).exp() + 0.001 * kilohertz**4
    return 10 ** (decibels / 10)


def _at_listening_level(waveform: Tensor, pooling: Tensor, sets_level: Tensor) -> Tensor:
    frames = stft.framed(waveform, stft.hop_at(RATE))
    power = stft.power(stft.analyse(frames, torch.ones_like(frames[:1, :1]))) @ pooling
    level = (power * sets_level).sum(2, keepdim=True).mean(1, keepdim=True)
    return power / (level + 1e-20) * _LISTENING_LEVEL


def _loudness(power: Tensor, threshold: Tensor) -> Tensor:
    return _SONES * ((threshold + power) ** _ZWICKER_EXPONENT - (2 * threshold) ** _ZWICKER_EXPONENT).relu()


def _over_time(disturbance: Tensor) -> Tensor:
    """The worst frames decide a syllable, and all syllables the clip."""
    sixth_powers = disturbance.clamp(1e-2, 45) ** 6
    syllables = avg_pool1d(sixth_powers, _SYLLABLE, _SYLLABLE // 2)
    return (syllables ** (1 / 3)).mean(1).sqrt()


class PesqLoss(nn.Module):
    pooling: Tensor
    sets_level: Tensor
    threshold: Tensor

    def __init__(self) -> None:
        super().__init__()
        kilohertz = torch.linspace(0, RATE / 2000, stft.BINS + 1)
        barks = (kilohertz / 0.65).asinh()
        members = one_hot((barks / barks[-1] * _BANDS).long().clamp_max(_BANDS - 1)).float()
        high_pass = kilohertz**4 / (kilohertz**4 + 0.1**4)
        centres = kilohertz @ members / members.sum(0)
        self.register_buffer("pooling", members * high_pass[:, None])
        self.register_buffer("sets_level", (centres > 0.3) & (centres < 3.3))
        self.register_buffer("threshold", _hearing_threshold(centres))

    @full_precision
    def forward(self, cleaned: Tensor, speech: Tensor) -> Tensor:
        """What each clip of two ``(batch, samples)`` at 16 kHz loses of the raw score, which is 4.5 at best."""
        degraded = _at_listening_level(cleaned, self.pooling, self.sets_level)
        reference = _at_listening_level(speech, self.pooling, self.sets_level)

        # Changes of gain are forgiven. PESQ forgives a steady colouring too, but then a network thins the voice.
        total = reference.sum(2)
        degraded = degraded * ((total + 5e3) / (degraded.sum(2) + 5e3)).clamp(3e-4, 5)[..., None]

        loudness = _loudness(degraded, self.threshold), _loudness(reference, self.threshold)
        audible = ((loudness[0] - loudness[1]).abs() - 0.25 * torch.minimum(*loudness)).relu()
        # What was added disturbs more than what was lost.
        excess = ((degraded + 50) / (reference + 50)) ** 1.2
        added = audible * excess.clamp_max(12) * (excess > 3)

        weight = _BARKS * ((total + 1e5) / 1e7) ** -0.04
        symmetric = weight * (audible.square().mean(2) + 1e-12).sqrt()
        return 0.1 * _over_time(symmetric) + 0.0309 * _over_time(weight * added.mean(2))
