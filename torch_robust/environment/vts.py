"""Feature-domain vector Taylor series (Kristjansson 2002, equation 7.6), linearised once at the prior means."""

from collections.abc import Callable

import torch
from einops import rearrange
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

    def _offset_moments(self, speech: Mixture, noise: Mixture) -> Callable[[Tensor], Tensor]:
        """The map from ``(batch, 1 or time, N, bands)`` frames to the posterior averages of f and of its square."""
        # (7.7), (7.15): mu_y = mu_x + f(mu_x, mu_n), for each pair of a noise and a speech component.
        mean, _, share = interaction(speech.means, noise.means[..., None, :], exponent=self.exponent)
        # (7.16) for order 0, and (7.17) for order 1. The noise's variance is in the footnote to that.
        variance = speech.variances.expand_as(mean)
        if self.order:
            variance = share.square() * variance
        if self.order and not self.point_noise:
            variance = variance + (1 - share).square() * noise.variances[..., None, :]
        by_pair = "batch time noise speech band -> batch time (noise speech) band"
        offsets, mean, variance = (rearrange(part, by_pair) for part in (mean - speech.means, mean, variance))
        scorer = DiagonalScorer(Mixture(torch.ones_like(mean[..., 0]), mean, variance + self.error_variance))
        log_prior = safe_log(noise.weights[..., None] * speech.weights)
        log_prior = rearrange(log_prior, "batch time noise speech -> batch time 1 (noise speech)")
        moments = torch.cat([offsets, offsets.square()], -1)
        # (7.18): P(s | y).
        return lambda frames: floored_softmax(log_prior + scorer.log_joint(frames) / self.temperature) @ moments

    @full_precision
    def forward(self, noisy: Tensor, noise: Mixture, *, lengths: Tensor | None = None) -> Estimate:
        """Clean a batch.

        Args:
            noisy: ``(batch, time, bands)`` log mel.
            noise: Shared, per utterance or per frame.
            lengths: ``(batch,)`` frames, or None.

        Returns:
            The clean speech's ``mean``, and the ``variance`` of what was subtracted, each ``(batch, time, bands)``.
        """
        noisy, valid = prepare("noisy", noisy, lengths, self.speech.dimensions)
        speech = checked("speech", self.speech.mixture(), noisy, shared=True)
        noise = over_frames("noise", noise, noisy, valid)
        cost = noisy.shape[0] * self.speech.components * noise.weights.shape[2]

        def under_changing_noise(frames: Tensor, *noise: Tensor) -> Tensor:
            return self._offset_moments(speech, Mixture(*noise))(frames[:, :, None])[:, :, 0]

        if noise.means.shape[1] == 1:
            moments = in_chunks(self._offset_moments(speech, noise), noisy[:, None], cost=cost, dim=2)[:, 0]
        else:
            moments = in_chunks(under_changing_noise, noisy, *noise, cost=cost * noisy.shape[2], dim=1)
        # (7.6): x = y - sum_s P(s | y) f(mu_x, mu_n).
        offset, square = moments.chunk(2, -1)
        variance = (square - offset.square()).clamp_min(0)
        return Estimate(masked(noisy - offset, valid), masked(variance, valid))
