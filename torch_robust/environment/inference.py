"""Algonquin inference (Kristjansson 2002, chapter 8) around the fused op."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.padding import masked, prepare
from torch_robust._utils.precision import full_precision, safe_log
from torch_robust.kernels.algonquin import op as kernel
from torch_robust.mixtures.values import Mixture, checked, collapse, over_frames


class AlgonquinPosterior(NamedTuple):
    """Moments are ``(batch, time, bands)`` and belong to the whole mixture. Padding is zero."""

    mean: Tensor
    """Of clean speech."""
    variance: Tensor
    log_likelihood: Tensor
    """``(batch, time)``: the untempered log evidence of each frame."""
    noise_mean: Tensor
    noise_variance: Tensor
    channel_mean: Tensor
    channel_variance: Tensor
    speech_probs: Tensor | None = None
    """``(batch, time, K)`` component posteriors, on request; likewise for noise and channel."""
    noise_probs: Tensor | None = None
    channel_probs: Tensor | None = None


class SourceEvidence(NamedTuple):
    """What a frame says about the noise or the channel: averages over the speech components."""

    pull: Tensor
    """slope r / S, the gradient of the log evidence in the source's mean."""
    square: Tensor
    """Its square."""
    information: Tensor
    """slope² / S, the Fisher information of that mean."""

    def posterior(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        shrink = self.square - self.pull.square() - self.information
        return torch.addcmul(mean, variance, self.pull), torch.addcmul(variance, variance.square(), shrink).clamp_min(0)


class Inference(NamedTuple):
    """Results for each of the E pairs of a noise and a channel component, noise varying slowest."""

    valid: Tensor
    noise_prior: Mixture
    """With ``(batch, 1 or time, E)`` leading axes; likewise the channel."""
    channel_prior: Mixture
    probs: Tensor
    """``(batch, time, E)``; zero in the padding."""
    mean: Tensor
    """``(batch, time, E, bands)``; likewise the variance and the evidence on each source."""
    variance: Tensor
    noise: SourceEvidence
    channel: SourceEvidence
    log_likelihood: Tensor
    log_joint: Tensor
    """``(batch, time, E, K)``: log prior of the pair plus the tempered log evidence. K is 0 unless asked for."""


def _setting(name: str, value: Tensor | float, like: Tensor, size: int, **limits: float) -> Tensor:
    if not isinstance(value, Tensor):
        return like.new_full((size,), checks.number(name, value, **limits))
    if value.dim() > 1 or value.numel() not in (1, size):
        raise ValueError(f"{name} must be a number or have shape ({size},), got {tuple(value.shape)}")
    checks.within(name, value, 1e-30 if "above" in limits else 0, 1e30, "be finite and positive")
    return value.to(like).expand(size)


@full_precision
def infer(
    noisy: Tensor,
    speech: Mixture,
    noise: Mixture,
    channel: Mixture | None,
    *,
    lengths: Tensor | None,
    iterations: int,
    error_variance: Tensor | float,
    phase_variance: Tensor | float,
    temperature: Tensor | float,
    damping: float,
    exponent: float,
    shortlist: int | None,
    backend: str,
    keep_scores: bool = False,
    speech_weights: Tensor | None = None,
) -> Inference:
    """The arguments are those of ``algonquin``; ``(batch, time, K)`` ``speech_weights`` replace the prior's."""
    noisy, valid = prepare("noisy", noisy, lengths)
    batch, time, bands = noisy.shape
    checks.integer("iterations", iterations)
    checks.number("damping", damping, minimum=0, below=1)
    checks.number("exponent", exponent, above=0)
    error = _setting("error_variance", error_variance, noisy, bands, above=0)
    phase = _setting("phase_variance", phase_variance, noisy, bands, minimum=0)
    coolness = _setting("temperature", temperature, noisy, 1, above=0)[0].reciprocal()
    speech = checked("speech", speech, noisy, shared=True)
    if channel is None:
        channel = Mixture(noisy.new_ones(1), noisy.new_zeros(1, bands), noisy.new_zeros(1, bands))
    noise, channel = over_frames("noise", noise, noisy, valid), over_frames("channel", channel, noisy, valid)
    noises, channels = noise.weights.shape[2], channel.weights.shape[2]
    if noises * channels > 1:
        noise = Mixture(*(part.repeat_interleave(channels, 2) for part in noise))
        channel = Mixture(*(torch.cat([part] * noises, 2) for part in channel))
    shape = batch, time, noises * channels

    # An exponent is a change of units: scale the log powers going in, and the results coming out.
    planes = noisy[:, :, None], noise.means, noise.variances, channel.means, channel.variances
    frames = torch.stack(
        [_scaled(x, exponent**n).expand(*shape, bands) for x, n in zip(planes, (1, 1, 2, 1, 2), strict=True)]
    )
    log_weights = safe_log(speech.weights)[None]
    if speech_weights is not None:
        log_weights = safe_log(speech_weights)[:, :, None].expand(*shape, -1).flatten(0, 2)
    prior = torch.stack([speech.means * exponent, speech.variances * exponent**2])
    inputs = frames.flatten(1, 3), log_weights, prior, torch.stack([error, phase]) * exponent**2, coolness
    rows = valid[..., None].expand(shape).flatten()
    chosen = None
    if shortlist is not None and checks.integer("shortlist", shortlist) < log_weights.shape[1]:
        chosen = kernel.select(inputs, rows, shortlist, backend)
    moments, totals, scores = kernel.infer(inputs, rows, chosen, iterations, 1.0 - damping, keep_scores, backend)
    units = -1, -2, 1, 2, 2, 1, 2, 2
    mean, variance, *sources = (
        _scaled(x, exponent**n) for x, n in zip(moments.unflatten(1, shape), units, strict=True)
    )

    log_prior = safe_log(noise.weights) + safe_log(channel.weights)
    tempered, untempered = log_prior + totals.T.unflatten(1, shape)
    scores = scores * coolness
    if keep_scores and chosen is not None:
        scores = scores.new_full((scores.shape[0], log_weights.shape[1]), -1e20).scatter(1, chosen, scores)
    return Inference(
        valid,
        noise,
        channel,
        masked(tempered.softmax(-1), valid),
        mean,
        variance.clamp_min(0),
        SourceEvidence(*sources[:3]),
        SourceEvidence(*sources[3:]),
        masked(untempered.logsumexp(-1) + bands * math.log(exponent), valid),
        masked(log_prior[..., None] + scores.unflatten(0, shape), valid),
    )


def _scaled(tensor: Tensor, factor: float) -> Tensor:
    return tensor if factor == 1 else tensor * factor


def summarize(inference: Inference) -> AlgonquinPosterior:
    """Average over the pairs of noise and channel components."""
    probs = inference.probs
    results = [*collapse(probs, inference.mean, inference.variance), inference.log_likelihood]
    for evidence, prior in (
        (inference.noise, inference.noise_prior),
        (inference.channel, inference.channel_prior),
    ):
        moments = collapse(probs, *evidence.posterior(prior.means, prior.variances))
        results += [moment * inference.valid[..., None] for moment in moments]
    return AlgonquinPosterior(*results)


def algonquin(
    noisy: Tensor,
    speech: Mixture,
    noise: Mixture,
    channel: Mixture | None = None,
    *,
    lengths: Tensor | None = None,
    iterations: int = 3,
    error_variance: Tensor | float = 0.05,
    phase_variance: Tensor | float = 0.0,
    temperature: Tensor | float = 1.0,
    damping: float = 0.0,
    exponent: float = 1.0,
    shortlist: int | None = None,
    component_probs: bool = False,
    backend: str = "auto",
) -> AlgonquinPosterior:
    """The posterior of clean speech, noise and channel, by iterated linearisation (Kristjansson 2002).

    Args:
        noisy: ``(batch, time, bands)`` log mel power (y).
        speech: The prior of clean speech (x), shared by all frames.
        noise, channel: Priors of n and h: shared, per utterance or per frame. No channel means h = 0.
        iterations: Linearisations, the first at the prior means.
        error_variance, phase_variance, exponent: See ``InteractionLikelihood``; a number or ``(bands,)``.
        temperature: Divides the log evidence in the component weights. Neighbouring bands are
            correlated, so diagonal Gaussians count the same evidence several times.
        damping: The share of each move of the expansion point that is held back.
        shortlist: Iterate only so many speech components a frame, the best after the first pass.
        component_probs: Also return the component posteriors, which take time x K of memory.
        backend: "auto", "torch" (the plain reference), "numba" or "triton".
    """
    settings: dict[str, Any] = {
        "iterations": iterations,
        "damping": damping,
        "shortlist": shortlist,
        "backend": backend,
    }
    settings |= {"error_variance": error_variance, "phase_variance": phase_variance, "exponent": exponent}
    inference = infer(
        noisy,
        speech,
        noise,
        channel,
        lengths=lengths,
        temperature=temperature,
        keep_scores=component_probs,
        **settings,
    )
    posterior = summarize(inference)
    if not component_probs:
        return posterior
    speech_probs = (safe_log(speech[0]).to(inference.probs.dtype) + inference.log_joint.logsumexp(2)).softmax(-1)
    pairs = inference.probs.unflatten(2, (noise[0].shape[-1], -1))
    return AlgonquinPosterior(*posterior[:7], masked(speech_probs, inference.valid), pairs.sum(3), pairs.sum(2))
