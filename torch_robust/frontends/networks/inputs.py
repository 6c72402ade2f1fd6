"""The input features of the networks, computed from STFT spectra. They do not depend on the recording's level.

All come from the surrounding second or so, never from the whole recording. A muted stretch or a
change of noise so affects only its neighbourhood.
"""

import torch
from torch import Tensor

from torch_robust._utils.padding import zero_extended
from torch_robust.features import spectra as stft
from torch_robust.frontends.averages import moving_maximum, moving_mean, running_average
from torch_robust.frontends.stream_state import StreamState, around

SILENCE = 1e-18  # Below the quantisation noise of 24 bits.
RECURSIVE_FEATURES = 7
_SPAN = 64
_DECAY = 1 - 2 / _SPAN  # Its average is as old as that of the moving window.
_SMOOTHING = 4
_RANGE = 16  # Nats below the level at which all powers look alike, be they zero or rounding noise.
_CEILING = 50  # Above any log power.


def feature_count(causal: bool) -> int:
    return 8 if causal else 9  # The ninth is the noise floor of the future.


def _level_terms(power: Tensor) -> Tensor:
    """What ``_typical`` takes means of. Loud frames count for more, and silent ones hardly."""
    loudness = power.mean(-1, keepdim=True).log()
    return (0.3 * loudness).exp() * torch.cat([power.log(), loudness, torch.ones_like(loudness)], -1)


def _typical(means: Tensor) -> tuple[Tensor, Tensor]:
    """The typical log power of each band, and of all together."""
    terms, weight = means.split([stft.BANDS + 1, 1], -1)
    typical, level = (terms / weight.clamp_min(1e-12)).split([stft.BANDS, 1], -1)
    return typical, level


def _floors(power: Tensor, mask: Tensor, state: StreamState | None) -> list[Tensor]:
    """The lowest smoothed log power in the past and, if it can be seen, in the future."""
    smooth = moving_mean(around("power", power * mask, _SMOOTHING, state), _SMOOTHING)
    depth = (_CEILING - (smooth + SILENCE).log()) * mask  # Positive, so that padding never wins.
    if state is not None:
        return [_CEILING - moving_maximum(state.extend("floor", depth, _SPAN - 1), _SPAN)]
    floors = _CEILING - moving_maximum(zero_extended(depth, _SPAN - 1, _SPAN - 1), _SPAN)
    return [floors[:, : 1 - _SPAN], floors[:, _SPAN - 1 :]]


def _phase_steps(spectra: Tensor, least: Tensor, state: StreamState | None) -> Tensor:
    """Cosine and sine of the phase step from the frame before and from the bin below, ``(batch, time, 4, bands)``.

    The first tells steady tones from moving ones, the second where in the frame a sound lies.
    """
    extended = around("spectrum", spectra, 2, state)
    signs = 1 - 2 * (torch.arange(stft.BINS, device=spectra.device) % 2)  # A hop turns every other bin by half.
    others = torch.stack([extended[:, :-1, :, 1:] * signs, spectra[..., :-1]], 2)
    real, imaginary = spectra[:, :, None, :, 1:].unbind(3)
    other_real, other_imaginary = others.unbind(3)
    cosines = real * other_real + imaginary * other_imaginary
    sines = imaginary * other_real - real * other_imaginary
    powers = stft.power(spectra[:, :, None, :, 1:]) + stft.power(others)
    cosines, sines, powers = stft.band_means(torch.stack([cosines, sines, powers]))
    size = (powers + least[..., None]) / 2
    return torch.cat([cosines / size, sines / size], 2)


def _features(
    spectra: Tensor, power: Tensor, level: Tensor, references: list[Tensor], state: StreamState | None
) -> Tensor:
    """``references`` are the typical log power and then any floors, with each of which the power is compared."""
    quietest = level - _RANGE
    least = quietest.exp()
    log_power = (power + least).log()
    relative = (log_power - level) / 4
    excesses = (log_power[:, :, None] - torch.stack(references, 2).clamp_min(quietest[..., None])) / 3
    is_floor = torch.arange(len(references), device=power.device)[:, None] > 0
    magnitudes = torch.stack([relative + 1, relative.exp()], 2)
    return torch.cat([magnitudes, excesses - 0.5 * is_floor, _phase_steps(spectra, least, state)], 2)


def _band_power(spectra: Tensor) -> Tensor:
    return stft.band_means(stft.power(spectra[..., 1:])) + SILENCE


def input_features(spectra: Tensor, mask: Tensor, state: StreamState | None) -> Tensor:
    """``(batch, time, feature_count, bands)``, each of about unit size.

    Args:
        mask: ``(batch, time, 1)``, zero for the frames of the padding.
        state: Makes the features causal.
    """
    spectra = stft.covered_bins(spectra)
    power = _band_power(spectra)
    typical, level = _typical(moving_mean(around("level", _level_terms(power) * mask, _SPAN, state), _SPAN))
    return _features(spectra, power, level, [typical, *_floors(power, mask, state)], state)


def recursive_features(spectra: Tensor, state: StreamState) -> Tensor:
    """``RECURSIVE_FEATURES`` causal ones that keep a single frame of state: no floors, and a recursive average."""
    spectra = stft.covered_bins(spectra)
    power = _band_power(spectra)
    typical, level = _typical(running_average("level", _level_terms(power), _DECAY, state))
    return _features(spectra, power, level, [typical], state)
