"""Algonquin inference (Kristjansson 2002, chapter 8) around the fused op."""

import math
from typing import NamedTuple

import torch
from einops import rearrange, repeat
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.padding import masked, prepare
from torch_robust._utils.precision import full_precision, safe_log
from torch_robust.kernels.algonquin import op as kernel
from torch_robust.kernels.algonquin.layout import Arguments, Candidates, Frames, Moments
from torch_robust.mixtures.values import Mixture, checked, collapse, over_frames


class AlgonquinPosterior(NamedTuple):
    """What Algonquin infers. Moments belong to the whole mixture of (8.19) in Kristjansson (2002). Padding is zero.

    Args:
        mean, variance: ``(batch, time, bands)``, of the clean speech.
        log_likelihood: ``(batch, time)``: the untempered log evidence of each frame.
        noise_mean, noise_variance, channel_mean, channel_variance: ``(batch, time, bands)``.
        speech_probs, noise_probs, channel_probs: ``(batch, time, K)`` component posteriors, on request.

    Example:
        >>> from torch_robust import GaussianMixture, functional
        >>> speech = GaussianMixture(8, 23).mixture()
        >>> noise = GaussianMixture(1, 23).mixture()
        >>> posterior = functional.algonquin(torch.randn(2, 50, 23), speech, noise)
        >>> local_snr = posterior.mean - posterior.noise_mean
        >>> local_snr.shape
        torch.Size([2, 50, 23])
    """

    mean: Tensor
    variance: Tensor
    log_likelihood: Tensor
    noise_mean: Tensor
    noise_variance: Tensor
    channel_mean: Tensor
    channel_variance: Tensor
    speech_probs: Tensor | None = None
    noise_probs: Tensor | None = None
    channel_probs: Tensor | None = None


class Settings(NamedTuple):
    """Those of ``algonquin``. Each default switches its refinement off."""

    iterations: int
    error_variance: Tensor | float
    phase_variance: Tensor | float = 0.0
    exponent: float = 1.0
    temperature: Tensor | float = 1.0
    damping: float = 0.0
    shortlist: int | None = None
    backend: str = "auto"


class SourceEvidence(NamedTuple):
    """What a frame says about the noise or the channel: averages over the speech components."""

    pull: Tensor
    """slope r / S, the gradient of the log evidence in the source's mean."""
    square: Tensor
    """Its square."""
    information: Tensor
    """slope² / S, the Fisher information of that mean."""

    def posterior(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The source's moments under a prior with these, by (8.15) and (8.16) averaged over the speech components."""
        # The spread of the components' means, less what the observation removes from each one's variance.
        change = self.square - self.pull.square() - self.information
        new_mean = torch.addcmul(mean, variance, self.pull)
        new_variance = torch.addcmul(variance, variance.square(), change)
        return new_mean, new_variance.clamp_min(0)


class Inference(NamedTuple):
    """Results for each of the E pairs of a noise and a channel component, noise varying slowest."""

    valid: Tensor
    noise_prior: Mixture
    """With ``(batch, 1 or time, E)`` leading axes; likewise the channel."""
    channel_prior: Mixture | None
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


def _scaled(tensor: Tensor, factor: float) -> Tensor:
    return tensor if factor == 1 else tensor * factor


def _paired(noise: Mixture, channel: Mixture) -> tuple[Mixture, Mixture]:
    """Both with a component for each pair of a noise and a channel component."""
    noises = noise.weights.shape[2]
    channels = channel.weights.shape[2]
    if noises * channels == 1:
        return noise, channel
    noise = Mixture(*(repeat(part, "b t noise ... -> b t (noise channel) ...", channel=channels) for part in noise))
    channel = Mixture(*(repeat(part, "b t channel ... -> b t (noise channel) ...", noise=noises) for part in channel))
    return noise, channel


def _frames(noisy: Tensor, noise: Mixture, channel: Mixture | None, exponent: float) -> Tensor:
    """The op's rows, one for each frame and pair."""
    batch, time, bands = noisy.shape
    zero = noisy.new_zeros(())
    frames = Frames(
        noisy=_scaled(noisy[:, :, None], exponent),
        noise_mean=_scaled(noise.means, exponent),
        noise_variance=_scaled(noise.variances, exponent**2),
        channel_mean=zero if channel is None else _scaled(channel.means, exponent),
        channel_variance=zero if channel is None else _scaled(channel.variances, exponent**2),
    )
    pairs = noise.means.shape[2]
    return torch.stack([plane.expand(batch, time, pairs, bands) for plane in frames]).flatten(1, 3)


def _evidence(pull: Tensor, square: Tensor, information: Tensor, exponent: float) -> SourceEvidence:
    return SourceEvidence(_scaled(pull, exponent), _scaled(square, exponent**2), _scaled(information, exponent**2))


class ScaledModel(NamedTuple):
    """As the op takes it. An exponent is a change of units: log powers are scaled going in, and results coming out."""

    log_weights: Tensor
    speech: Tensor
    likelihood: Tensor
    coolness: Tensor


def scaled_model(like: Tensor, speech: Mixture, settings: Settings) -> ScaledModel:
    """Check the prior and the settings against the ``(batch, time, bands)`` features ``like``."""
    bands = like.shape[-1]
    exponent = checks.number("exponent", settings.exponent, above=0)
    error = _setting("error_variance", settings.error_variance, like, bands, above=0)
    phase = _setting("phase_variance", settings.phase_variance, like, bands, minimum=0)
    speech = checked("speech", speech, like, shared=True)
    return ScaledModel(
        log_weights=safe_log(speech.weights)[None],
        speech=torch.stack([_scaled(speech.means, exponent), _scaled(speech.variances, exponent**2)]),
        likelihood=_scaled(torch.stack([error, phase]), exponent**2),
        coolness=_setting("temperature", settings.temperature, like, 1, above=0)[0].reciprocal(),
    )


@full_precision
def infer(
    noisy: Tensor,
    speech: Mixture,
    noise: Mixture,
    channel: Mixture | None,
    lengths: Tensor | None,
    settings: Settings,
    *,
    keep_scores: bool = False,
    speech_weights: Tensor | None = None,
) -> Inference:
    """The arguments are those of ``algonquin``; ``(batch, time, K)`` ``speech_weights`` replace the prior's."""
    noisy, valid = prepare("noisy", noisy, lengths)
    batch, time, bands = noisy.shape
    iterations = checks.integer("iterations", settings.iterations)
    step = 1 - checks.number("damping", settings.damping, minimum=0, below=1)
    log_weights, prior, likelihood, coolness = scaled_model(noisy, speech, settings)
    exponent = settings.exponent
    noise = over_frames("noise", noise, noisy, valid)
    if channel is None:
        log_prior = safe_log(noise.weights)
    else:
        noise, channel = _paired(noise, over_frames("channel", channel, noisy, valid))
        log_prior = safe_log(noise.weights) + safe_log(channel.weights)
    shape = batch, time, noise.weights.shape[2]
    components = log_weights.shape[1]

    frames = _frames(noisy, noise, channel, exponent)
    if speech_weights is not None:
        log_weights = repeat(safe_log(speech_weights), "batch time k -> (batch time pair) k", pair=shape[2])
    model = frames, log_weights, prior, likelihood, coolness
    rows = valid[..., None].expand(shape).flatten()

    chosen = None
    if settings.shortlist is not None and checks.integer("shortlist", settings.shortlist) < components:
        detached = [tensor.detach() for tensor in model]
        chosen = kernel.select(Candidates._make([*detached, rows, settings.shortlist]), settings.backend).components
    outputs = kernel.infer(Arguments(*model, rows, chosen, iterations, step, keep_scores), settings.backend)

    moments = Moments(*outputs.moments.unflatten(1, shape))
    # (8.18), summed over the speech components.
    probs = (log_prior + outputs.tempered.unflatten(0, shape)).softmax(-1)
    by_pair = log_prior + outputs.untempered.unflatten(0, shape)
    log_likelihood = by_pair.squeeze(-1) if shape[2] == 1 else by_pair.logsumexp(-1)
    log_joint = outputs.scores.unflatten(0, shape)
    if keep_scores:
        scores = outputs.scores * coolness
        if chosen is not None:
            scores = scores.new_full((scores.shape[0], components), -1e20).scatter(1, chosen, scores)
        log_joint = masked(log_prior[..., None] + scores.unflatten(0, shape), valid)
    return Inference(
        valid=valid,
        noise_prior=noise,
        channel_prior=channel,
        probs=masked(probs, valid),
        mean=_scaled(moments.speech_mean, exponent**-1),
        variance=_scaled(moments.speech_variance, exponent**-2).clamp_min(0),
        noise=_evidence(moments.noise_pull, moments.noise_square, moments.noise_information, exponent),
        channel=_evidence(moments.channel_pull, moments.channel_square, moments.channel_information, exponent),
        log_likelihood=masked(log_likelihood + bands * math.log(exponent), valid),
        log_joint=log_joint,
    )


def _source(inference: Inference, evidence: SourceEvidence, prior: Mixture | None) -> tuple[Tensor, Tensor]:
    if prior is None:
        return torch.zeros_like(evidence.pull[:, :, 0]), torch.zeros_like(evidence.pull[:, :, 0])
    means, variances = evidence.posterior(prior.means, prior.variances)
    mean, variance = collapse(inference.probs, means, variances)
    frame_mask = inference.valid[..., None]
    return mean * frame_mask, variance * frame_mask


def summarize(inference: Inference) -> AlgonquinPosterior:
    """Average over the pairs of noise and channel components."""
    mean, variance = collapse(inference.probs, inference.mean, inference.variance)
    noise_mean, noise_variance = _source(inference, inference.noise, inference.noise_prior)
    channel_mean, channel_variance = _source(inference, inference.channel, inference.channel_prior)
    return AlgonquinPosterior(
        mean, variance, inference.log_likelihood, noise_mean, noise_variance, channel_mean, channel_variance
    )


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
        lengths: ``(batch,)`` frames, or None.
        iterations: Linearisations, the first at the prior means.
        error_variance, phase_variance, exponent: See ``InteractionLikelihood``; a number or ``(bands,)``.
        temperature: Divides the log evidence in the component weights. Neighbouring bands are
            correlated, so diagonal Gaussians count the same evidence several times.
        damping: The share of each move of the expansion point that is held back.
        shortlist: Iterate only so many speech components a frame, the best after the first pass.
        component_probs: Also return the component posteriors, which take time x K of memory.
        backend: "auto", "torch" (the plain reference), "numba" or "triton".

    Returns:
        An ``AlgonquinPosterior``, whose ``mean`` and ``variance`` are ``(batch, time, bands)``.

    Example:
        >>> from torch_robust import Mixture
        >>> speech = Mixture(torch.ones(1), torch.zeros(1, 23), torch.ones(1, 23))
        >>> noise = Mixture(torch.ones(1), torch.full((1, 23), 5.0), torch.ones(1, 23))
        >>> posterior = algonquin(torch.full((1, 10, 23), 5.0), speech, noise)
        >>> bool(posterior.mean.abs().max() < 0.1)  # The noise explains it all, so the speech keeps its prior.
        True
    """
    settings = Settings(iterations, error_variance, phase_variance, exponent, temperature, damping, shortlist, backend)
    inference = infer(noisy, speech, noise, channel, lengths, settings, keep_scores=component_probs)
    posterior = summarize(inference)
    if not component_probs:
        return posterior
    log_weights = safe_log(Mixture(*speech).weights).to(inference.probs.dtype)
    speech_probs = (log_weights + inference.log_joint.logsumexp(2)).softmax(-1)
    noises = Mixture(*noise).weights.shape[-1]
    pair_probs = rearrange(inference.probs, "b t (noise channel) -> b t noise channel", noise=noises)
    return posterior._replace(
        speech_probs=masked(speech_probs, inference.valid),
        noise_probs=pair_probs.sum(3),
        channel_probs=pair_probs.sum(2),
    )
