"""Learning the noise and the channel from the noisy speech itself (Kristjansson et al. 2001)."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.padding import masked, prepare
from torch_robust._utils.precision import full_precision
from torch_robust.environment.channel import channel_covariance, estimate_channel
from torch_robust.environment.inference import SourceEvidence, infer, summarize
from torch_robust.environment.layer import AlgonquinLayer
from torch_robust.environment.noise import audible
from torch_robust.mixtures.values import Mixture, per_utterance, single


class EnvironmentPosterior(NamedTuple):
    mean: Tensor
    """``(batch, time, bands)`` clean speech under the learnt environment; likewise the variance."""
    variance: Tensor
    log_likelihood: Tensor
    """``(batch, time)``."""
    noise: Mixture
    """One per utterance; likewise the channel."""
    channel: Mixture
    objective: Tensor
    """``(batch, iterations + 1)``: mean log evidence at the start and after each iteration, digital silence aside."""


def _pooled(probs: Tensor, evidence: SourceEvidence, axis: int) -> tuple[Tensor, SourceEvidence]:
    """Counts ``(batch, C, 1)`` and sums ``(batch, C, bands)`` over time and the other source's ``axis``."""
    sums = ((probs[..., None] * part.unflatten(2, probs.shape[2:])).sum((1, axis)) for part in evidence)
    return probs.sum((1, axis))[..., None], SourceEvidence(*sums)


def _maximize(mixture: Mixture, counts: Tensor, sums: SourceEvidence, floor: float) -> Mixture:
    """Equation 11 of the paper: each component takes the moments of its posterior."""
    average = SourceEvidence(*(part / counts.clamp_min(1e-3) for part in sums))
    means, variances = average.posterior(mixture.means, mixture.variances)
    weights = counts[..., 0] + 1e-3
    return Mixture(weights / weights.sum(-1, keepdim=True), means, variances.clamp_min(floor))


class EnvEM(nn.Module):
    """Generalised EM for each utterance's noise and channel mixtures, unrolled and differentiable.

    The papers' update moves a channel mean by its variance times the gradient, which is slow because
    that variance is small. With ``direct``, the channel starts from the long-term spectrum and its
    means take Newton steps under a smoothness prior.

    Args:
        layer: Does the E step.
        iterations: M steps; one more E step cleans the speech.
        learn_noise, learn_channel: Which sources are learnt.
        direct: Use the better start and step for the channel.
        channel_prior_variance: How far, in squared nats, the channel's shape is expected to stray.
        variance_floor: For the learnt noise.
    """

    def __init__(
        self,
        layer: AlgonquinLayer,
        *,
        iterations: int = 5,
        learn_noise: bool = True,
        learn_channel: bool = False,
        direct: bool = True,
        channel_prior_variance: float = 1.0,
        variance_floor: float = 0.01,
    ) -> None:
        super().__init__()
        if not isinstance(layer, AlgonquinLayer):
            raise TypeError(
                f"layer must be an AlgonquinLayer, got {type(layer).__name__}; wrap the speech prior in one"
            )
        self.layer = layer
        self.iterations = checks.integer("iterations", iterations, 0)
        self.learn_noise = checks.flag("learn_noise", learn_noise)
        self.learn_channel = checks.flag("learn_channel", learn_channel)
        self.direct = checks.flag("direct", direct)
        self.channel_prior_variance = checks.number("channel_prior_variance", channel_prior_variance, above=0)
        self.variance_floor = checks.number("variance_floor", variance_floor, above=0)

    def _first_channel(self, noisy: Tensor, valid: Tensor, speech: Mixture) -> Mixture:
        zero = torch.zeros_like(noisy[:, :1])
        if not self.learn_channel:
            return single(zero, zero)
        if not self.direct:
            return single(zero, zero + 1)
        return single(estimate_channel(noisy, valid, speech, self.channel_prior_variance), zero + 0.01)

    def _newton(self, means: Tensor, sums: SourceEvidence) -> Tensor:
        prior = channel_covariance(means, self.channel_prior_variance) / self.layer.temperature
        system = torch.diag_embed(torch.ones_like(means)) + prior * sums.information[..., None, :]
        return means + torch.linalg.solve_ex(system, (sums.pull @ prior - means)[..., None]).result[..., 0]

    @full_precision
    def forward(
        self, noisy: Tensor, noise: Mixture, channel: Mixture | None = None, *, lengths: Tensor | None = None
    ) -> EnvironmentPosterior:
        """``noise`` and ``channel`` are the starting points, shared or per utterance."""
        noisy, valid = prepare("noisy", noisy, lengths, self.layer.speech.dimensions)
        speech, settings = self.layer.speech.mixture(), self.layer.settings()
        noise = per_utterance("noise", noise, noisy, valid)
        channel = (
            self._first_channel(noisy, valid, speech)
            if channel is None
            else per_utterance("channel", channel, noisy, valid)
        )
        objective, used = [], audible(noisy, valid)
        for remaining in reversed(range(self.iterations + 1)):
            inference = infer(noisy, speech, noise, channel, lengths=lengths, **settings)
            objective.append(masked(inference.log_likelihood, used).sum(1) / used.sum(1).clamp_min(1))
            probs = masked(inference.probs, used).unflatten(2, (noise.weights.shape[1], -1))
            if remaining and self.learn_noise:
                noise = _maximize(noise, *_pooled(probs, inference.noise, 3), self.variance_floor)
            if remaining and self.learn_channel:
                counts, sums = _pooled(probs, inference.channel, 2)
                updated = _maximize(channel, counts, sums, 1e-4)
                channel = updated._replace(means=self._newton(channel.means, sums)) if self.direct else updated
        return EnvironmentPosterior(*summarize(inference)[:3], noise, channel, torch.stack(objective, 1))
