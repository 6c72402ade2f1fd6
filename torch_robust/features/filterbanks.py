"""Triangular mel filters as ``(bins, bands)``, for a transform of an even ``size``.

They are computed here because torchaudio cannot be imported beside a torch that was built for another CUDA.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

_KALDI_CORNER_HZ = 700.0
_KALDI_MELS = 1127.0
_SLANEY_CORNER_HZ = 1000.0
_SLANEY_HZ_A_MEL = 200.0 / 3
_SLANEY_CORNER_MEL = _SLANEY_CORNER_HZ / _SLANEY_HZ_A_MEL
_SLANEY_LOG_STEP = math.log(6.4) / 27


def kaldi_filters(bands: int, size: int, sample_rate: int, low_hz: float, high_hz: float) -> tuple[Tensor, Tensor]:
    """Triangles of height one on the mel scale, and their centres in Hz. The Nyquist bin is left out."""
    low, high = (_KALDI_MELS * math.log(1 + hertz / _KALDI_CORNER_HZ) for hertz in (low_hz, high_hz))
    edges = low + torch.arange(bands + 2) * ((high - low) / (bands + 1))
    mels = _KALDI_MELS * (1 + sample_rate / size * torch.arange(size // 2)[:, None] / _KALDI_CORNER_HZ).log()
    centres = _KALDI_CORNER_HZ * ((edges[1:-1] / _KALDI_MELS).exp() - 1)
    return pad(_triangles(mels, edges), (0, 0, 0, 1)), centres


def _slaney_mel(hertz: float) -> float:
    if hertz < _SLANEY_CORNER_HZ:
        return hertz / _SLANEY_HZ_A_MEL
    return _SLANEY_CORNER_MEL + math.log(hertz / _SLANEY_CORNER_HZ) / _SLANEY_LOG_STEP


def slaney_filters(bands: int, size: int, sample_rate: int, low_hz: float, high_hz: float) -> Tensor:
    """Triangles of area one in Hz, on Slaney's scale, which is linear below 1 kHz and logarithmic above."""
    mels = torch.linspace(_slaney_mel(low_hz), _slaney_mel(high_hz), bands + 2)
    above = _SLANEY_CORNER_HZ * (_SLANEY_LOG_STEP * (mels - _SLANEY_CORNER_MEL)).exp()
    edges = torch.where(mels < _SLANEY_CORNER_MEL, _SLANEY_HZ_A_MEL * mels, above)
    hertz = torch.linspace(0, sample_rate // 2, size // 2 + 1)[:, None]
    return _triangles(hertz, edges) * (2 / (edges[2:] - edges[:-2]))


def _triangles(places: Tensor, edges: Tensor) -> Tensor:
    widths = edges.diff()
    return torch.minimum((places - edges[:-2]) / widths[:-1], (edges[2:] - places) / widths[1:]).clamp_min(0)
