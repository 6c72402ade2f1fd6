"""A Wiener filter above 8 kHz, where the network does not look. It lowers hiss, and the whine of a screen or a motor.

The noise there is learnt from the frames whose last kilohertz below 8 kHz the network takes for noise.
"""

import torch
from einops import rearrange
from torch import Tensor
from torch.nn.functional import pad

from torch_robust.features import spectra as stft
from torch_robust.frontends.averages import running_average
from torch_robust.frontends.networks.inputs import SILENCE
from torch_robust.frontends.stream_state import StreamState

_KILOHERTZ = 40  # Bins.
_DECAY = 0.98  # For each hop, so the noise is averaged over a second.
_LEAST_WEIGHT = 1e-4  # Until some frame is taken for noise, there is none.


def _noise_power(power: Tensor, gain_below: Tensor, state: StreamState | None) -> Tensor:
    weight = (1 - gain_below).square() * (power.sum(-1, keepdim=True) > 0)  # Padding says nothing of the noise.
    averages = running_average("noise", torch.cat([weight * power, weight], -1), _DECAY, state)
    return averages[..., :-1] / (averages[..., -1:] + _LEAST_WEIGHT)


def high_band_gain(spectra: Tensor, gain_below: Tensor, state: StreamState | None) -> Tensor:
    """The amplitude gain of each bin above 8 kHz, from the ``(batch, time, 1)`` one below. A ``state`` is causal."""
    power = stft.power(spectra[..., stft.BINS + 1 :])
    bins = power.shape[-1]
    noise = _noise_power(power, gain_below, state)
    power, noise = (
        rearrange(pad(part, (0, -bins % _KILOHERTZ)), "batch time (band bin) -> batch time band bin", bin=_KILOHERTZ)
        for part in (power, noise)
    )
    # Speech has no harmonics up there, so its power is taken to be flat over a kilohertz.
    speech = (power - noise).mean(-1, keepdim=True).relu()
    wiener = (speech / (speech + noise + SILENCE)).flatten(2)[..., :bins]
    # The gain below still counts, by its root, against noise that is too sudden for the average.
    return wiener * ((gain_below + SILENCE).log() / 2).exp()
