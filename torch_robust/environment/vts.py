"""Feature-domain vector Taylor series (Kristjansson 2002, equation 7.6), linearised once at the prior means."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.padding import masked, prepare
from torch_robust._utils.precision import floored_softmax, full_precision, safe_log
from torch_robust.environment.likelihood import interaction
from torch_robust.mixtures.densities import DiagonalScorer
from torch_robust.mixtures.gaussian import GaussianMixture, diagonal_prior
from torch_robust.mixtures.values import Estimate, Mixture, checked, over_frames


class _NoisyModel(NamedTuple):
    """The mixture over the observation, with a component for each pair of a noise and a speech component."""

    scorer: DiagonalScorer
    log_prior: Tensor
    moments: Tensor
    """Each component's offset, and its square."""


@full_precision
def feature_vts(
    noisy: Tensor,
    speech: Mixture,
    noise: Mixture,
    *,
    lengths: Tensor | None = None,
    order: int = 1,
    point_noise: bool = False,
    error_variance: float = 0.05,
    temperature: float = 1.0,
    exponent: float = 1.0,
) -> Estimate:
    """The observation less the posterior average of each component's offset, and that offset's variance."""
    noisy, valid = prepare("noisy", noisy, lengths)
    speech = checked("speech", speech, noisy, shared=True)
    noise = over_frames("noise", noise, noisy, valid)
    batch, _, bands = noisy.shape
    pairs = speech.weights.shape[0] * noise.weights.shape[2]

    def adapt(noise: Mixture) -> _NoisyModel:
        # (7.7), (7.15): mu_y = mu_x + f(mu_x, mu_n).
        mean, _, share = interaction(speech.means, noise.means[..., None, :], exponent=exponent)
        offsets = (mean - speech.means).flatten(2, 3)
        # (7.16) for order 0, and (7.17) for order 1. The noise's variance is in the footnote to that.
        variance = speech.variances.expand_as(mean)
        if order:
            variance = share.square() * variance
        if order and not point_noise:
            variance = variance + (1 - share).square() * noise.variances[..., None, :]
        mean = mean.flatten(2, 3)
        model = Mixture(torch.ones_like(mean[..., 0]), mean, variance.flatten(2, 3) + error_variance)
        log_prior = safe_log(noise.weights[..., None] * speech.weights).flatten(2, 3)[:, :, None]
        return _NoisyModel(DiagonalScorer.of(model), log_prior, torch.cat([offsets, offsets.square()], -1))

    def average(frames: Tensor, model: _NoisyModel) -> Tensor:
        # (7.18): P(s | y).
        logits = model.log_prior + model.scorer.log_joint(frames) / temperature
        return floored_softmax(logits) @ model.moments

    def under_steady_noise(frames: Tensor) -> tuple[Tensor]:
        return (average(frames[:, None], steady)[:, 0],)

    def under_changing_noise(frames: Tensor, *noise: Tensor) -> tuple[Tensor]:
        return (average(frames[:, :, None], adapt(Mixture(*noise)))[:, :, 0],)

    if noise.means.shape[1] == 1:
        steady = adapt(noise)
        (result,) = in_chunks(under_steady_noise, noisy, cost=batch * pairs, dim=1)
    else:
        (result,) = in_chunks(under_changing_noise, noisy, *noise, cost=batch * pairs * bands, dim=1)
    # (7.6): x = y - sum_s P(s | y) f(mu_x, mu_n).
    offset, square = result.chunk(2, -1)
    variance = (square - offset.square()).clamp_min(0)
    return Estimate(masked(noisy - offset, valid), masked(variance, valid))


class FeatureVTS(Float32Module):
    """Vector Taylor series on features (Kristjansson 2002, 7.2.1).

    It is Algonquin's closest baseline: its expansion point does not follow the observation.

    Args:
        speech: The diagonal prior of clean speech.
        order: 0 moves only the prior's means; 1 also adapts its variances.
        point_noise: At order 1, leave out the noise's variance, as the thesis does in (7.17).
        error_variance, exponent: See ``InteractionLikelihood``.
        temperature: See ``functional.algonquin``.

    Example:
        >>> from torch_robust import GaussianMixture
        >>> from torch_robust.environment import QuietFramesNoise
        >>> noisy = torch.randn(2, 50, 23)
        >>> cleaned = FeatureVTS(GaussianMixture(8, 23))(noisy, QuietFramesNoise()(noisy))
        >>> bool((cleaned.mean < noisy).all())
        True
    """

    def __init__(
        self,
        speech: GaussianMixture | Mixture,
        *,
        order: int = 1,
        point_noise: bool = False,
        error_variance: float = 0.05,
        temperature: float = 1.0,
        exponent: float = 1.0,
    ) -> None:
        super().__init__()
        self.speech = diagonal_prior(speech)
        self.order = checks.integer("order", order, 0, 1)
        self.point_noise = checks.flag("point_noise", point_noise)
        self.error_variance = checks.number("error_variance", error_variance, above=0)
        self.temperature = checks.number("temperature", temperature, above=0)
        self.exponent = checks.number("exponent", exponent, above=0)

    def forward(self, noisy: Tensor, noise: Mixture, *, lengths: Tensor | None = None) -> Estimate:
        """Clean a batch.

        Args:
            noisy: ``(batch, time, bands)`` log mel.
            noise: Shared, per utterance or per frame.
            lengths: ``(batch,)`` frames, or None.

        Returns:
            The clean speech's ``mean``, and the ``variance`` of what was subtracted, each ``(batch, time, bands)``.
        """
        checks.features("noisy", noisy, self.speech.dimensions)
        return feature_vts(
            noisy, self.speech.mixture(), noise, lengths=lengths, order=self.order, point_noise=self.point_noise,
            error_variance=self.error_variance, temperature=self.temperature, exponent=self.exponent,
        )  # fmt: skip
