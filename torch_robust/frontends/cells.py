"""Algonquin where every cell of a spectrogram has priors of its own."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust.environment.likelihood import InteractionLikelihood
from torch_robust.mixtures import Estimate


class CellPriors(NamedTuple):
    """One Gaussian for the speech and one for the noise in each cell, over log power."""

    speech_mean: Tensor
    speech_variance: Tensor
    noise_mean: Tensor
    noise_variance: Tensor


def proposed_priors(outputs: Tensor) -> CellPriors:
    """Priors from a network's ``(..., 4, bands)`` outputs, relative to the observation: neither source exceeds it."""
    speech_mean, noise_mean = (2 * torch.nn.functional.logsigmoid(outputs[..., :2, :])).unbind(-2)
    speech_variance, noise_variance = (0.01 + 30 * (outputs[..., 2:, :] - 2).sigmoid()).unbind(-2)
    return CellPriors(speech_mean, speech_variance, noise_mean, noise_variance)


def infer_speech(
    noisy: Tensor | float, priors: CellPriors, likelihood: InteractionLikelihood, iterations: int = 2
) -> Estimate:
    """The posterior of the speech (Kristjansson 2002, 8.15 and 8.16, for one pair of components)."""
    error_variance = likelihood.error_variance
    phase_variance = likelihood.phase_variance
    speech = priors.speech_mean
    noise = priors.noise_mean
    for _ in range(iterations):
        # (8.1) to (8.4): linearise y = log(exp(x) + exp(n)) about the current point, with slopes a and b.
        a = (speech - noise).sigmoid()
        b = 1 - a
        predicted = torch.logaddexp(speech, noise) + a * (priors.speech_mean - speech) + b * (priors.noise_mean - noise)
        # The covariances of x and of n with y, and the variance of y.
        speech_covariance = a * priors.speech_variance
        noise_covariance = b * priors.noise_variance
        not_from_speech = b * (noise_covariance + 4 * a * phase_variance) + error_variance
        variance = a * speech_covariance + not_from_speech
        pull = (noisy - predicted) / variance
        speech = priors.speech_mean + speech_covariance * pull
        noise = priors.noise_mean + noise_covariance * pull
    # v_x - (a v_x)^2 / S, in a form that rounding cannot make negative.
    return Estimate(speech, priors.speech_variance * not_from_speech / variance)
