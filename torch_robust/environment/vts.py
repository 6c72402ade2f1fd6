"""Feature-domain vector Taylor series (Kristjansson 2002, equation 7.6), linearised once at the prior means."""

import torch
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.padding import masked, prepare
from torch_robust._utils.precision import full_precision, safe_log
from torch_robust.environment.likelihood import interaction
from torch_robust.mixtures.densities import DiagonalScorer
from torch_robust.mixtures.gaussian import GaussianMixture, diagonal_prior
from torch_robust.mixtures.values import Estimate, Mixture, checked, over_frames


@full_precision
def feature_vts(
    noisy: Tensor,
    speech: Mixture,
    noise: Mixture,
    *,
    lengths: Tensor | None = None,
    order: int = 1,
    error_variance: float = 0.05,
    temperature: float = 1.0,
    exponent: float = 1.0,
) -> Estimate:
    """The observation less the posterior average of each component's offset, and that offset's variance."""
    noisy, valid = prepare("noisy", noisy, lengths)
    speech = checked("speech", speech, noisy, shared=True)
    noise = over_frames("noise", noise, noisy, valid)
    size = speech.weights.shape[0] * noise.weights.shape[2]

    def adapt(weights: Tensor, means: Tensor, variances: Tensor) -> tuple[DiagonalScorer, Tensor, Tensor]:
        mean, _, share = interaction(speech.means, means[..., None, :], exponent=exponent)
        variance = speech.variances.expand_as(mean)
        if order:
            variance = share.square() * variance + (1 - share).square() * variances[..., None, :]
        mean, offsets = mean.flatten(2, 3), (mean - speech.means).flatten(2, 3)
        model = Mixture(torch.ones_like(mean[..., 0]), mean, variance.flatten(2, 3) + error_variance)
        log_prior = safe_log(weights[..., None] * speech.weights).flatten(2, 3)[:, :, None]
        return DiagonalScorer.of(model), log_prior, torch.cat([offsets, offsets.square()], -1)

    def average(frames: Tensor, scorer: DiagonalScorer, log_prior: Tensor, moments: Tensor) -> Tensor:
        logits = log_prior + scorer.log_joint(frames) / temperature
        return logits.log_softmax(-1).clamp_min(-40).exp() @ moments

    if noise.means.shape[1] == 1:
        model = adapt(*noise)
        (result,) = in_chunks(lambda y: (average(y[:, None], *model)[:, 0],), noisy, cost=noisy.shape[0] * size, dim=1)
    else:
        cost = noisy.shape[0] * size * noisy.shape[2]
        (result,) = in_chunks(
            lambda y, *n: (average(y[:, :, None], *adapt(*n))[:, :, 0],), noisy, *noise, cost=cost, dim=1
        )
    offset, square = result.chunk(2, -1)
    return Estimate(masked(noisy - offset, valid), masked((square - offset.square()).clamp_min(0), valid))


class FeatureVTS(nn.Module):
    """Algonquin's closest baseline: its expansion point does not follow the observation.

    Args:
        speech: The diagonal prior of clean speech.
        order: 0 moves only the prior's means; 1 also adapts its variances.
        error_variance, exponent: See ``InteractionLikelihood``.
        temperature: See ``functional.algonquin``.
    """

    def __init__(
        self,
        speech: GaussianMixture | Mixture,
        *,
        order: int = 1,
        error_variance: float = 0.05,
        temperature: float = 1.0,
        exponent: float = 1.0,
    ) -> None:
        super().__init__()
        self.speech = diagonal_prior(speech)
        self.order = checks.integer("order", order, 0, 1)
        self.error_variance = checks.number("error_variance", error_variance, above=0)
        self.temperature = checks.number("temperature", temperature, above=0)
        self.exponent = checks.number("exponent", exponent, above=0)

    def forward(self, noisy: Tensor, noise: Mixture, *, lengths: Tensor | None = None) -> Estimate:
        checks.features("noisy", noisy, self.speech.dimensions)
        return feature_vts(
            noisy, self.speech.mixture(), noise, lengths=lengths, order=self.order,
            error_variance=self.error_variance, temperature=self.temperature, exponent=self.exponent,
        )  # fmt: skip
