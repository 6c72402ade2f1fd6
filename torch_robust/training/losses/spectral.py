"""What the ``general`` and ``live`` front ends are trained to minimise. Each function scores every clip."""

import torch
from torch import Tensor

from torch_robust.features import spectra as stft
from torch_robust.mixtures import Estimate

_REGIONS = 8
_DEEPEST = -12  # Nats below the observation, past which the speech's power no longer matters.
_VARIANCE_WEIGHT = 0.3


def _squared_error(noisy: Tensor, speech: Tensor, agreement: Tensor, gain: Tensor) -> tuple[Tensor, Tensor]:
    """Each band's error and noisy energy over a clip, from the magnitudes of the bins and their phases' agreement."""
    energy = stft.band_means(noisy * noisy)
    error = stft.band_means(speech * speech) - 2 * gain * stft.band_means(noisy * speech * agreement) + gain**2 * energy
    weights = stft.band_widths(error.device).clamp_max(3)  # A band counts by its bins, but for no more than three.
    return error.sum(1) * weights, energy.sum(1) * weights


def gaussian_loss(mean: Tensor, variance: Tensor, target: Tensor) -> Tensor:
    """The negative log-likelihood of a cell, less its constant."""
    return ((target - mean).square() / variance + variance.log()).mean((1, 2)) / 2


def spectral_loss(posterior: Estimate, noisy: Tensor, speech: Tensor) -> Tensor:
    """Two errors of the filtered spectra in dB, and the likelihood of the true power, which trains the variance.

    Both errors blend the distance of compressed magnitudes with that of compressed complex values
    (Braun and Tashev 2021).
    """
    noisy = noisy[..., 1:]
    speech = speech[..., 1:]
    noisy_power = stft.power(noisy) + 1e-20
    speech_power = stft.power(speech) + 1e-20
    cosine = (noisy * speech).sum(2) * noisy_power.rsqrt() * speech_power.rsqrt()

    # Magnitudes to the power 0.3 give quiet cells their due, as listeners do.
    noisy_size = (0.15 * noisy_power.log()).exp()
    speech_size = (0.15 * speech_power.log()).exp()
    gain = (0.15 * posterior.mean).exp()
    error, energy = _squared_error(noisy_size, speech_size, 0.7 + 0.3 * cosine, gain)
    overall = 10 * (error.sum(1) / energy.sum(1) + 1e-3).log10()

    # The power 0.6 guards the speech's peaks. Each region counts alike, as behind a recogniser's normalisation.
    error, energy = _squared_error(noisy_size**2, speech_size**2, 0.3 + 0.7 * cosine, gain**2)
    error = error.unflatten(1, (_REGIONS, -1)).sum(2)
    energy = energy.unflatten(1, (_REGIONS, -1)).sum(2)
    typical = energy.mean(1, keepdim=True)
    regional = 10 * ((error + 3e-3 * energy + 1e-4 * typical) / (energy + 1e-2 * typical)).log10().mean(1)

    truth = (stft.band_means(speech_power).log() - stft.band_means(noisy_power).log()).clamp_min(_DEEPEST)
    likelihood = gaussian_loss(posterior.mean.detach().clamp_min(_DEEPEST), posterior.variance + 0.01, truth)
    return overall + regional + _VARIANCE_WEIGHT * likelihood


def mel_loss(posterior: Estimate, speech: Tensor) -> Tensor:
    """The squared error trains the mean, and the likelihood the variance alone, so that neither excuses the other."""
    error = torch.nn.functional.huber_loss(posterior.mean, speech, reduction="none", delta=2.0).mean((1, 2))
    return error + gaussian_loss(posterior.mean.detach(), posterior.variance, speech)
