"""State scores that keep what the noise leaves uncertain (Kristjansson 2002, chapter 10)."""

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.padding import masked, prepare
from torch_robust._utils.precision import floored_logsumexp, safe_log
from torch_robust.environment.inference import Settings, infer
from torch_robust.environment.likelihood import InteractionLikelihood
from torch_robust.mixtures.values import Estimate, Mixture, single
from torch_robust.recognition.recognizer import Recognizer


def _marginal_scores(
    frames: Tensor,
    recognizer: Recognizer,
    noise: Mixture,
    channel: Mixture | None,
    lengths: Tensor | None,
    settings: Settings,
) -> Tensor:
    """log p(frame | state), with all the recogniser's Gaussians as the fused kernel's speech prior."""
    weights, means, variances = recognizer.mixtures(frames.dtype)
    speech = Mixture(weights.flatten(), means.flatten(0, 1), variances.flatten(0, 1))
    inference = infer(frames, speech, noise, channel, lengths, settings, keep_scores=True)
    joint = inference.log_joint.unflatten(-1, weights.shape) + safe_log(weights)
    # (10.1): p(y | state) sums over the noise's Gaussians and the state's.
    return masked(floored_logsumexp(joint, (2, 4)), inference.valid)


class SoftScores(Float32Module):
    """Soft information (Kristjansson 2002, chapter 10): log p(noisy | state), by Algonquin on each state's Gaussians.

    It differs from log q(state | noisy) / p(state) by a constant for each frame, which no decoder sees.

    Args:
        recognizer: Of plain log mel.
        likelihood: ``InteractionLikelihood()`` unless given.
        iterations: Of Algonquin.

    Example:
        >>> from torch_robust.environment import QuietFramesNoise
        >>> from torch_robust.features import RecognizerFeatures
        >>> from torch_robust.recognition import Recognizer
        >>> plain = RecognizerFeatures(40, cepstra=None, derivatives=0, normalize=False)
        >>> noisy = torch.randn(1, 50, 40)
        >>> SoftScores(Recognizer(["yes"], plain))(noisy, QuietFramesNoise()(noisy)).shape
        torch.Size([1, 50, 13])
    """

    def __init__(
        self, recognizer: Recognizer, likelihood: InteractionLikelihood | None = None, *, iterations: int = 3
    ) -> None:
        super().__init__()
        recognizer.require_log_mel("SoftScores")
        self.recognizer = recognizer
        self.likelihood = InteractionLikelihood() if likelihood is None else likelihood
        self.iterations = checks.integer("iterations", iterations)

    def forward(self, noisy: Tensor, noise: Mixture, *, lengths: Tensor | None = None) -> Tensor:
        """Score a batch.

        Args:
            noisy: ``(batch, time, bands)`` log mel.
            noise: Shared, per utterance or per frame.
            lengths: ``(batch,)`` frames, or None.

        Returns:
            ``(batch, time, states)`` log scores.
        """
        noisy, _ = prepare("noisy", noisy, lengths, self.recognizer.features.bands)
        likelihood = self.likelihood
        settings = Settings(self.iterations, likelihood.error_variance, likelihood.phase_variance, likelihood.exponent)
        return _marginal_scores(noisy, self.recognizer, noise, None, lengths, settings)


class UncertainScores(Float32Module):
    """Scores of a cleaner's mean, with its variance carried through the DCT and deltas and added to each Gaussian's.

    This is the uncertainty decoding of Kristjansson (2002, chapter 10).

    Args:
        recognizer: With any features.
        scale: Multiplies the variance. Cells are taken as independent, so the best value is found on dev data.

    Example:
        >>> from torch_robust.features import RecognizerFeatures
        >>> from torch_robust.mixtures import Estimate
        >>> from torch_robust.recognition import Recognizer
        >>> scorer = UncertainScores(Recognizer(["yes"], RecognizerFeatures(23)))
        >>> scorer(Estimate(torch.randn(1, 50, 23), torch.rand(1, 50, 23))).shape
        torch.Size([1, 50, 13])
    """

    def __init__(self, recognizer: Recognizer, *, scale: float = 1.0) -> None:
        super().__init__()
        self.recognizer = recognizer
        self.scale = checks.number("scale", scale, minimum=0)

    def forward(self, estimate: Estimate, lengths: Tensor | None = None) -> Tensor:
        """Score a batch.

        Args:
            estimate: A cleaner's ``mean`` and ``variance``, each ``(batch, time, bands)``.
            lengths: ``(batch,)`` frames, or None.

        Returns:
            ``(batch, time, states)`` log scores.
        """
        features = self.recognizer.features(estimate.mean, lengths)
        variance = self.scale * self.recognizer.features.variance(estimate.variance, lengths)[:, :, None]
        # To the kernel this is a channel of zero mean, with the noise far below every Gaussian.
        lowest = self.recognizer.means.amin((0, 1)).to(features.dtype)[None] - 40
        noise = single(lowest, torch.zeros_like(lowest))
        channel = single(torch.zeros_like(variance), variance)
        settings = Settings(iterations=1, error_variance=1e-10)
        return _marginal_scores(features, self.recognizer, noise, channel, lengths, settings)
