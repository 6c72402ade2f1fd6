"""Feature-space maximum-likelihood linear regression (fMLLR)."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_robust._utils import checks
from torch_robust._utils.precision import require_float64
from torch_robust.mixtures.linalg import identity_like
from torch_robust.mixtures.values import Mixture
from torch_robust.recognition.recognizer import Recognizer
from torch_robust.recognition.scores import gaussian_posteriors


def _statistics(frames: Tensor, states: Tensor, mixtures: Mixture, prior_frames: float) -> tuple[Tensor, Tensor]:
    """For each row i of the transform, G_i = Σ γ ζ ζᵀ / σ_i² and k_i = Σ γ μ_i ζ / σ_i², where ζ is [frame, 1]."""
    weights, means, variances = mixtures
    posteriors = gaussian_posteriors(frames, states, mixtures)[..., None] / variances[states]
    # Each Gaussian also counts as a few frames at its own mean, with its own spread.
    own = (prior_frames * weights[..., None] / len(weights) / variances).flatten(0, 1)
    own_spread = torch.diag_embed(pad(own.T @ variances.flatten(0, 1), (0, 1)))
    precisions = torch.cat([posteriors.sum(1), own])
    targets = torch.cat([(posteriors * means[states]).sum(1), own * means.flatten(0, 1)])
    extended = pad(torch.cat([frames, means.flatten(0, 1)]), (0, 1), value=1.0)
    grams = torch.stack([(extended * precision[:, None]).T @ extended for precision in precisions.T])
    return grams + own_spread, targets.T @ extended


@torch.no_grad()
def estimate_fmllr(
    recognizer: Recognizer,
    features: Tensor,
    states: Tensor,
    *,
    iterations: int = 5,
    prior_frames: float = 100.0,
) -> tuple[Tensor, Tensor]:
    """The affine map of the features that best fits the decoded states (Gales 1998).

    Args:
        recognizer: Whose Gaussians the features are fitted to.
        features: ``(..., D)`` of one speaker, as ``recognizer.features`` gives them.
        states: ``(...)``; frames marked -1 are left out.
        iterations: Sweeps over the rows, each solved exactly given the others.
        prior_frames: Frames of the recogniser's own Gaussians, which hold the transform near the identity.

    Returns:
        The ``(D, D)`` matrix and the ``(D,)`` bias of ``features @ matrix.T + bias``.

    Example:
        >>> from torch_robust.features import RecognizerFeatures
        >>> from torch_robust.recognition import Recognizer
        >>> recognizer = Recognizer(["yes"], RecognizerFeatures(2, cepstra=None, derivatives=0))
        >>> shifted = torch.randn(5000, 2) + 3
        >>> matrix, bias = estimate_fmllr(recognizer, shifted, torch.zeros(5000).long(), prior_frames=1)
        >>> bias.round()
        tensor([-3., -3.])
    """
    require_float64("estimate_fmllr", features.device)
    checks.integer("iterations", iterations)
    checks.number("prior_frames", prior_frames, above=0)
    if features.shape != (*states.shape, recognizer.features.size):
        raise ValueError(
            f"expected features {(*states.shape, recognizer.features.size)} for these states, "
            f"got {tuple(features.shape)}"
        )
    used = states >= 0
    frames = features[used].double()
    grams, linear = _statistics(frames, states[used], recognizer.mixtures(torch.float64), prior_frames)
    # Each row waits for the one before, in steps so small that the host is faster at them.
    grams = grams.cpu()
    linear = linear.cpu()
    inverses = torch.linalg.inv(grams)
    count = len(frames) + prior_frames

    transform = identity_like(grams)[:-1].clone()
    for _ in range(iterations):
        for row, (inverse, target) in enumerate(zip(inverses, linear, strict=True)):
            # w_i = G_i⁻¹ (α p_i + k_i), where p_i is the row's cofactors and α solves a quadratic.
            cofactor = pad(torch.linalg.inv(transform[:, :-1])[:, row], (0, 1))
            direction = inverse @ cofactor
            quadratic = direction @ cofactor
            slope = direction @ target
            root = (slope.square() + 4 * quadratic * count).sqrt()  # The one that keeps the determinant's sign.
            transform[row] = direction * (root - slope) / (2 * quadratic) + inverse @ target
    return transform[:, :-1].to(features), transform[:, -1].to(features)
