"""Feature-space maximum-likelihood linear regression (fMLLR)."""

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust.mixtures.linalg import identity_like
from torch_robust.recognition.recognizer import Recognizer
from torch_robust.recognition.training import gaussian_posteriors


@torch.no_grad()
def estimate_fmllr(
    recognizer: Recognizer,
    features: Tensor,
    states: Tensor,
    *,
    iterations: int = 5,
    prior_frames: float = 100.0,
) -> tuple[Tensor, Tensor]:
    """The ``(D, D)`` matrix and ``(D,)`` bias under which ``features @ matrix.T + bias`` best fits the decoded states.

    Args:
        features: ``(..., D)`` of one speaker, as ``recognizer.features`` gives them.
        states: ``(...)``; frames marked -1 are left out.
        iterations: Sweeps over the rows, each solved exactly given the others.
        prior_frames: Frames of the recogniser's own Gaussians, which hold the transform near the identity.
    """
    checks.integer("iterations", iterations)
    checks.number("prior_frames", prior_frames, above=0)
    if features.shape != (*states.shape, recognizer.features.size):
        raise ValueError(
            f"expected features {(*states.shape, recognizer.features.size)} for these states, "
            f"got {tuple(features.shape)}"
        )
    weights, means, variances = mixtures = recognizer.mixtures(torch.float64)
    frames, states = features[states >= 0].double(), states[states >= 0]
    posteriors = gaussian_posteriors(frames, states, mixtures)[..., None] / variances[states]
    # Each Gaussian also counts as a few frames at its own mean, with its own spread.
    own = (prior_frames * weights[..., None] / len(weights) / variances).flatten(0, 1)
    precisions = torch.cat([posteriors.sum(1), own])
    targets = torch.cat([(posteriors * means[states]).sum(1), own * means.flatten(0, 1)])
    extended = torch.nn.functional.pad(torch.cat([frames, means.flatten(0, 1)]), (0, 1), value=1.0)
    grams = torch.stack([(extended * precision[:, None]).T @ extended for precision in precisions.T])
    inverses = torch.linalg.inv(
        grams + torch.diag_embed(torch.nn.functional.pad(own.T @ variances.flatten(0, 1), (0, 1)))
    )
    linear, count = targets.T @ extended, len(frames) + prior_frames

    transform = identity_like(grams)[:-1].clone()
    for _ in range(iterations):
        for row, (inverse, target) in enumerate(zip(inverses, linear, strict=True)):
            cofactor = torch.nn.functional.pad(torch.linalg.inv(transform[:, :-1])[:, row], (0, 1))
            direction = inverse @ cofactor
            quadratic, slope = direction @ cofactor, direction @ target
            # Of the two roots, the one that keeps the determinant's sign.
            transform[row] = (
                direction * ((slope.square() + 4 * quadratic * count).sqrt() - slope) / (2 * quadratic)
                + inverse @ target
            )
    return transform[:, :-1].to(features.dtype), transform[:, -1].to(features.dtype)
