"""Recognition from incomplete log mel spectra (Raj, Seltzer and Stern 2004, sections 4 and 7.4)."""

import math

import torch
from torch import Tensor, nn

from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.padding import masked, prepare
from torch_robust._utils.precision import full_precision, safe_log
from torch_robust.missing.bounded import blend, bounded_log_likelihood, checked_mask, log_ndtr
from torch_robust.mixtures.densities import DiagonalScorer
from torch_robust.mixtures.values import Estimate, Mixture, collapse
from torch_robust.recognition.recognizer import Recognizer


def _log_joint(frames: Tensor, mask: Tensor, states: Mixture) -> Tensor:
    """Log weight plus bounded log-likelihood of each Gaussian, ``(N, states, G)``."""
    evidence = bounded_log_likelihood(frames, mask, states.means.flatten(0, 1), states.variances.flatten(0, 1))
    return evidence.unflatten(1, states.weights.shape) + safe_log(states.weights)


class MarginalScores(nn.Module):
    """Bounded marginalisation (equation 7): unreliable cells are integrated up to their observation."""

    def __init__(self, recognizer: Recognizer) -> None:
        super().__init__()
        recognizer.require_log_mel(type(self).__name__)
        self.recognizer = recognizer

    def _score(self, frames: Tensor, mask: Tensor, states: Mixture) -> Tensor:
        return _log_joint(frames, mask, states).logsumexp(-1)

    @full_precision
    def forward(self, noisy: Tensor, mask: Tensor, *, lengths: Tensor | None = None) -> Tensor:
        """``(batch, time, states)`` scores of log mel under a boolean or soft mask of the same shape."""
        noisy, valid = prepare("noisy", noisy, lengths, self.recognizer.features.bands)
        mask, states = checked_mask(mask, noisy, valid), self.recognizer.mixtures(noisy.dtype)
        (scores,) = in_chunks(
            lambda y, m: (self._score(y, m, states),),
            noisy.flatten(0, 1),
            mask.flatten(0, 1),
            cost=states.means.numel(),
        )
        return masked(scores.unflatten(0, valid.shape), valid)


class ImputedScores(MarginalScores):
    """State-based imputation (equations 4 to 6): each state fills the unreliable cells in, then scores the frame.

    Unlike equation 5, the filling is cut off at the observation, which it cannot truly exceed.
    """

    def _score(self, frames: Tensor, mask: Tensor, states: Mixture) -> Tensor:
        probs = _log_joint(frames, mask, states).log_softmax(-1).clamp_min(-40).exp().permute(1, 0, 2)
        filled = frames - (1 - mask) * (frames - probs @ states.means).clamp_min(0)
        return DiagonalScorer.of(states).log_joint(filled).logsumexp(-1).T


@full_precision
def reconstruct_from_states(recognizer: Recognizer, noisy: Tensor, mask: Tensor, states: Tensor) -> Estimate:
    """Fill unreliable cells from the Gaussians of decoded ``(batch, time)`` states. A state of -1 gives zero."""
    recognizer.require_log_mel("reconstruct_from_states")
    noisy, valid = prepare("noisy", noisy, (states >= 0).sum(1), recognizer.features.bands)
    mask = checked_mask(mask, noisy, valid)
    weights, means, variances = (part[states] for part in recognizer.mixtures(noisy.dtype))
    z = (noisy[:, :, None] - means) * variances.rsqrt()
    evidence = torch.lerp(log_ndtr(z), -0.5 * (z.square() + (2 * math.pi * variances).log()), mask[:, :, None]).sum(-1)
    estimate = collapse((safe_log(weights) + evidence).softmax(-1), means.minimum(noisy[:, :, None]), variances)
    return Estimate(*(masked(part, valid) for part in blend(noisy, mask, *estimate)))
