"""Recognition from incomplete log mel spectra (Raj, Seltzer and Stern 2004, sections 4 and 7.4)."""

import functools
import math

import torch
from einops import rearrange
from torch import Tensor

from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.padding import masked, prepare
from torch_robust._utils.precision import floored_softmax, full_precision, safe_log
from torch_robust.missing.bounded import blend, bounded_log_likelihood, checked_mask, log_ndtr
from torch_robust.mixtures.densities import DiagonalScorer
from torch_robust.mixtures.values import Estimate, Mixture, collapse
from torch_robust.recognition.recognizer import Recognizer


def _log_joint(frames: Tensor, mask: Tensor, states: Mixture) -> Tensor:
    """Log weight plus bounded log-likelihood of each Gaussian, ``(N, states, G)``."""
    evidence = bounded_log_likelihood(frames, mask, states.means.flatten(0, 1), states.variances.flatten(0, 1))
    return evidence.unflatten(1, states.weights.shape) + safe_log(states.weights)


class MarginalScores(Float32Module):
    """Bounded marginalisation: unreliable cells are integrated up to their observation.

    This is equation 7 of Raj, Seltzer and Stern (2004).

    Args:
        recognizer: Of plain log mel.

    Example:
        >>> from torch_robust.features import RecognizerFeatures
        >>> from torch_robust.recognition import Recognizer
        >>> plain = RecognizerFeatures(23, cepstra=None, derivatives=0, normalize=False)
        >>> noisy = torch.randn(1, 50, 23)
        >>> MarginalScores(Recognizer(["yes", "no"], plain))(noisy, noisy > 0).shape
        torch.Size([1, 50, 23])
    """

    def __init__(self, recognizer: Recognizer) -> None:
        super().__init__()
        recognizer.require_log_mel(type(self).__name__)
        self.recognizer = recognizer

    def _score(self, frames: Tensor, mask: Tensor, states: Mixture) -> Tensor:
        return _log_joint(frames, mask, states).logsumexp(-1)

    @full_precision
    def forward(self, noisy: Tensor, mask: Tensor, *, lengths: Tensor | None = None) -> Tensor:
        """Score a batch.

        Args:
            noisy: ``(batch, time, bands)`` log mel.
            mask: Of the same shape: true or 1 where reliable, or soft between 0 and 1.
            lengths: ``(batch,)`` frames, or None.

        Returns:
            ``(batch, time, states)`` log scores.
        """
        noisy, valid = prepare("noisy", noisy, lengths, self.recognizer.features.bands)
        mask = checked_mask(mask, noisy, valid)
        states = self.recognizer.mixtures(noisy.dtype)
        score = functools.partial(self._score, states=states)
        scores = in_chunks(score, noisy.flatten(0, 1), mask.flatten(0, 1), cost=states.means.numel())
        return masked(scores.unflatten(0, valid.shape), valid)


class ImputedScores(MarginalScores):
    """State-based imputation: each state fills the unreliable cells in, then scores the frame.

    These are equations 4 to 6 of Raj, Seltzer and Stern (2004). Unlike in their equation 5, the filling is cut off
    at the observation, which it cannot truly exceed.

    Args:
        recognizer: Of plain log mel.

    Example:
        >>> from torch_robust.features import RecognizerFeatures
        >>> from torch_robust.recognition import Recognizer
        >>> plain = RecognizerFeatures(40, cepstra=None, derivatives=0, normalize=False)
        >>> noisy = torch.randn(1, 50, 40)
        >>> ImputedScores(Recognizer(["yes"], plain))(noisy, noisy > 0).shape
        torch.Size([1, 50, 13])
    """

    def _score(self, frames: Tensor, mask: Tensor, states: Mixture) -> Tensor:
        probs = rearrange(floored_softmax(_log_joint(frames, mask, states)), "frame state g -> state frame g")
        imputed = probs @ states.means  # (5): Σ_v P(v | Y, s) μ_sv.
        filled = frames - (1 - mask) * (frames - imputed).clamp_min(0)
        return DiagonalScorer(states).log_joint(filled).logsumexp(-1).T


@full_precision
def reconstruct_from_states(recognizer: Recognizer, noisy: Tensor, mask: Tensor, states: Tensor) -> Estimate:
    """Fill unreliable cells from the Gaussians of decoded states (Raj, Seltzer and Stern 2004, section 7.4).

    Args:
        recognizer: Of plain log mel.
        noisy, mask: ``(batch, time, bands)``.
        states: ``(batch, time)``. A state of -1 gives zero.

    Returns:
        The clean speech's ``mean`` and ``variance``, each ``(batch, time, bands)``.

    Example:
        >>> from torch_robust.features import RecognizerFeatures
        >>> from torch_robust.recognition import Recognizer
        >>> recognizer = Recognizer(["yes"], RecognizerFeatures(2, cepstra=None, derivatives=0, normalize=False))
        >>> noisy, mask = torch.tensor([[[4.0, 4.0]]]), torch.tensor([[[True, False]]])
        >>> reconstruct_from_states(recognizer, noisy, mask, torch.tensor([[3]])).mean
        tensor([[[4., 0.]]])
    """
    recognizer.require_log_mel("reconstruct_from_states")
    noisy, valid = prepare("noisy", noisy, (states >= 0).sum(1), recognizer.features.bands)
    mask = checked_mask(mask, noisy, valid)
    weights, means, variances = (part[states] for part in recognizer.mixtures(noisy.dtype))
    z = (noisy[:, :, None] - means) * variances.rsqrt()
    density = -0.5 * (z.square() + (2 * math.pi * variances).log())
    evidence = torch.lerp(log_ndtr(z), density, mask[:, :, None]).sum(-1)
    probs = (safe_log(weights) + evidence).softmax(-1)
    mean, variance = collapse(probs, means.minimum(noisy[:, :, None]), variances)
    estimate = blend(noisy, mask, mean, variance)
    return Estimate(masked(estimate.mean, valid), masked(estimate.variance, valid))
