"""Learning the noise and the channel from the noisy speech itself (Kristjansson et al. 2001)."""

from typing import NamedTuple

import torch
from einops import reduce
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.padding import masked, prepare
from torch_robust._utils.precision import full_precision
from torch_robust.environment.channel import estimate_channel
from torch_robust.environment.inference import Settings, SourceEvidence, infer, summarize
from torch_robust.environment.layer import AlgonquinLayer
from torch_robust.environment.level import channel_covariance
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


def _pooled(probs: Tensor, evidence: SourceEvidence, source: str, noises: int) -> tuple[Tensor, SourceEvidence]:
    """For each component of the ``source``, "noise" or "channel", its count and its sums over the utterance."""
    pattern = f"batch time (noise channel) band -> batch {source} band"
    sums = (reduce(probs * part, pattern, "sum", noise=noises) for part in evidence)
    return reduce(probs, pattern, "sum", noise=noises), SourceEvidence(*sums)


def _maximize(mixture: Mixture, counts: Tensor, sums: SourceEvidence, floor: float) -> Mixture:
    """The M step: each component takes the moments of its posterior."""
    average = SourceEvidence(*(part / counts.clamp_min(1e-3) for part in sums))
    # (11), (12): mu is the average of eta under rho, Sigma that of Phi + (eta - mu)², and pi that of rho itself.
    means, variances = average.posterior(mixture.means, mixture.variances)
    weights = counts[..., 0] + 1e-3
    return Mixture(weights / weights.sum(-1, keepdim=True), means, variances.clamp_min(floor))


class EnvEM(Float32Module):
    """Generalised EM for each utterance's noise and channel mixtures (Kristjansson et al. 2001).

    It is unrolled and differentiable. The paper's update moves a channel mean by its variance times the gradient,
    which is slow because that variance is small. With ``direct``, the channel starts from the long-term spectrum and
    its means take Newton steps under a smoothness prior.

    Args:
        layer: Does the E step.
        iterations: M steps; one more E step cleans the speech.
        learn_noise, learn_channel: Which sources are learnt.
        direct: Use the better start and step for the channel.
        channel_prior_variance: How far, in squared nats, the channel's shape is expected to stray.
        variance_floor: For the learnt noise.

    Example:
        >>> from torch_robust import AlgonquinLayer, GaussianMixture, Mixture
        >>> learner = EnvEM(AlgonquinLayer(GaussianMixture(8, 23)), iterations=3)
        >>> guess = Mixture(torch.ones(1), torch.full((1, 23), 3.0), torch.ones(1, 23))
        >>> result = learner(6 + 0.3 * torch.randn(1, 100, 23), guess)
        >>> round(result.noise.means.mean().item())
        6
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
        if not self.direct:
            return single(zero, zero + 1)
        return single(estimate_channel(noisy, valid, speech, self.channel_prior_variance), zero + 0.01)

    def _newton(self, means: Tensor, sums: SourceEvidence) -> Tensor:
        """One Newton step on the log evidence plus the log of the channel's prior, whose covariance is P."""
        prior = channel_covariance(means, self.channel_prior_variance) / self.layer.temperature
        # (P⁻¹ + information)⁻¹ (pull - P⁻¹ mu), multiplied through by P.
        system = torch.diag_embed(torch.ones_like(means)) + prior * sums.information[..., None, :]
        gradient = sums.pull @ prior - means
        return means + torch.linalg.solve_ex(system, gradient[..., None]).result[..., 0]

    @full_precision
    def forward(
        self, noisy: Tensor, noise: Mixture, channel: Mixture | None = None, *, lengths: Tensor | None = None
    ) -> EnvironmentPosterior:
        """Learn each utterance's environment, and clean it.

        Args:
            noisy: ``(batch, time, bands)`` log mel.
            noise, channel: The starting points, shared or per utterance.
            lengths: ``(batch,)`` frames, or None.

        Returns:
            The clean speech's ``mean`` and ``variance`` ``(batch, time, bands)``, the ``log_likelihood``
            ``(batch, time)``, the learnt ``noise`` and ``channel`` ``(batch, K, bands)``, and the ``objective``
            ``(batch, iterations + 1)``.
        """
        noisy, valid = prepare("noisy", noisy, lengths, self.layer.speech.dimensions)
        speech = self.layer.speech.mixture()
        settings = Settings(**self.layer.settings())
        noise = per_utterance("noise", noise, noisy, valid)
        if channel is not None:
            channel = per_utterance("channel", channel, noisy, valid)
        elif self.learn_channel:
            channel = self._first_channel(noisy, valid, speech)
        used = audible(noisy, valid)
        objective = []
        for remaining in reversed(range(self.iterations + 1)):
            # The E step is Algonquin, (7) to (10).
            inference = infer(noisy, speech, noise, channel, lengths, settings)
            objective.append(masked(inference.log_likelihood, used).sum(1) / used.sum(1).clamp_min(1))
            probs = masked(inference.probs, used)[..., None]
            if remaining and self.learn_noise:
                counts, sums = _pooled(probs, inference.noise, "noise", noise.weights.shape[1])
                noise = _maximize(noise, counts, sums, self.variance_floor)
            if remaining and self.learn_channel and channel is not None:
                counts, sums = _pooled(probs, inference.channel, "channel", noise.weights.shape[1])
                updated = _maximize(channel, counts, sums, 1e-4)
                channel = updated._replace(means=self._newton(channel.means, sums)) if self.direct else updated
        posterior = summarize(inference)
        if channel is None:
            channel = single(torch.zeros_like(noisy[:, :1]), torch.zeros_like(noisy[:, :1]))
        return EnvironmentPosterior(
            posterior.mean, posterior.variance, posterior.log_likelihood, noise, channel, torch.stack(objective, 1)
        )
