"""Steady tones above 8 kHz, such as the whine of a screen or a motor.

Speech falls off up there, so a bin whose average log power stays above that of the last kilohertz below holds noise.
"""

import functools

import torch
from torch import Tensor

from torch_robust.features import spectra as stft
from torch_robust.frontends.averages import running_averages
from torch_robust.frontends.networks.inputs import SILENCE
from torch_robust.frontends.stream_state import StreamState

_KILOHERTZ = 40  # Bins.
_DECAY = 1 - 1 / 16  # A fricative is too short to raise the average by the margin.
_MARGIN = 1.0  # Nats. Four deviations of the average, in white noise.


def notch_gain(spectra: Tensor, state: StreamState | None) -> Tensor:
    """The amplitude gain of each bin above 8 kHz. A ``state`` makes it causal."""
    first = stft.BINS + 1
    log_power = (stft.power(spectra[..., first - _KILOHERTZ :]) + SILENCE).log()
    excess = log_power[..., _KILOHERTZ:] - log_power[..., :_KILOHERTZ].mean(-1, keepdim=True)
    average = functools.reduce(torch.maximum, running_averages("notch", excess, _DECAY, state))
    return (-(average - _MARGIN).relu() / 2).exp()
