"""Densities of frames under the Gaussian mixtures of HMM states."""

from einops import rearrange
from torch import Tensor

from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.precision import floored_logsumexp, full_precision, safe_log
from torch_robust.mixtures.densities import DiagonalScorer
from torch_robust.mixtures.values import Mixture


@full_precision
def state_scores(features: Tensor, states: Mixture) -> Tensor:
    """``(batch, time, S)`` log densities of ``(batch, time, D)`` under ``([batch,] S, G, D)`` mixtures."""
    count, gaussians = states.means.shape[-3:-1]
    # Gaussians vary slowest, so that the sum over them runs along whole rows of states.
    weights = rearrange(states.weights, "... state g -> ... (g state)")
    means, variances = (rearrange(part, "... state g d -> ... (g state) d") for part in states[1:])
    scorer = DiagonalScorer(Mixture(weights, means, variances))

    def score(frames: Tensor) -> Tensor:
        return floored_logsumexp(scorer.log_joint(frames).unflatten(-1, (gaussians, count)), -2)

    return in_chunks(score, features, cost=features.shape[0] * count * gaussians // 2, dim=1)


def gaussian_posteriors(frames: Tensor, states: Tensor, mixtures: Mixture) -> Tensor:
    """``(N, G)`` posteriors of the Gaussians within each ``(N, D)`` frame's own state."""
    constant = safe_log(mixtures.weights) - 0.5 * mixtures.variances.log().sum(-1)
    offsets = frames[:, None] - mixtures.means.index_select(0, states)
    distance = (offsets.square() / mixtures.variances.index_select(0, states)).sum(-1)
    return (constant[states] - 0.5 * distance).softmax(-1)
