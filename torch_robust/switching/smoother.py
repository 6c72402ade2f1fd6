"""The Gaussian-sum filter and the Expectation Correction smoother (Mesot and Barber 2007, section III-B).

A belief holds I Gaussians for each switch state, with leading axes ``(batch, S, I)``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.padding import masked, prepare
from torch_robust._utils.precision import full_precision, safe_log
from torch_robust.switching.gaussians import Gaussians, condition, predict, reduce
from torch_robust.switching.params import SwitchingParams, checked_params

METHODS = "ec", "gpb", "filter"
IMPOSSIBLE = -1e12  # Finite, so that a state which nothing can enter still has moments and gradients.


class SwitchingPosterior(NamedTuple):
    log_likelihood: Tensor
    """``(batch,)``, from the filter."""
    switch_probs: Tensor
    """``(batch, time, S)``."""
    means: Tensor
    """``(batch, time, H)``, of the hidden vector over all states."""
    covariances: Tensor
    """``(batch, time, H, H)``."""


def log_probability(probs: Tensor) -> Tensor:
    """Far below ``safe_log`` at zero: a nearly exact observation gives evidence without bound."""
    return torch.where(probs > 0, safe_log(probs), IMPOSSIBLE)


def _with_noise_floor(params: SwitchingParams) -> SwitchingParams:
    """Exact observations leave singular beliefs, whose densities EC could not compare. One common floor mends that."""
    spread = params.emissions @ params.dynamics_covariances @ params.emissions.mT + params.emission_covariances
    floor = 1e-13 * spread.detach().diagonal(dim1=1, dim2=2).amax(0)
    return params._replace(emission_covariances=params.emission_covariances + torch.diag(floor))


def _filter(
    observations: Tensor, valid: Tensor, params: SwitchingParams, gaussians: int
) -> tuple[list[Gaussians], Tensor]:
    """The filtered belief and the log evidence of each step."""
    dynamics, innovation, emissions, noise = (part[:, None] for part in params[4:])
    log_transitions = log_probability(params.transition_probs).T[..., None]
    log_prior = log_probability(params.initial_probs)[:, None]
    moments = (
        params.initial_means[:, None, :, None],
        params.initial_covariances[:, None].expand(len(observations), -1, -1, -1, -1),
    )
    beliefs, evidence = [], []
    for observation, present in zip(observations[:, :, None, None, :, None].unbind(1), valid.unbind(1), strict=True):
        updated = condition(*moments, observation, emissions, noise)
        joint = log_prior + updated.log_weights
        evidence.append(joint.logsumexp((1, 2)))
        belief = reduce(Gaussians(joint - evidence[-1][:, None, None], *updated[1:]), gaussians)
        beliefs.append(belief)
        # Every Gaussian now, under every state next: (batch, next S, S I).
        log_prior = (belief.log_weights[:, None] + log_transitions).flatten(2)
        # Padding carries nothing on, or unstable dynamics would overflow there.
        means, covariances = (masked(part.flatten(1, 2)[:, None], present) for part in belief[1:])
        moments = predict(means, covariances, dynamics, innovation)
    return beliefs, torch.stack(evidence, 1)


def _correct(filtered: Gaussians, later: Gaussians, params: SwitchingParams, method: str, gaussians: int) -> Gaussians:
    """One backward step. Axes run (batch, S, I, next S, J)."""
    now = [part[:, :, :, None, None] for part in filtered]
    log_later, target, spread = (part[:, None, None] for part in later)
    smoothed = condition(now[1], now[2], target, params.dynamics[:, None], params.dynamics_covariances[:, None], spread)
    # Kim's smoother stops at the transition. EC also asks how well each Gaussian predicts the smoothed mean.
    logits = now[0] + log_probability(params.transition_probs)[:, None, :, None]
    logits = logits + smoothed.log_weights if method == "ec" else logits
    log_weights = logits.flatten(1, 2).log_softmax(1).view_as(logits) + log_later
    mixture = reduce(Gaussians(log_weights.flatten(2), *(part.flatten(2, 4) for part in smoothed[1:])), gaussians)
    return Gaussians(mixture.log_weights - mixture.log_weights.logsumexp((1, 2), keepdim=True), *mixture[1:])


def _widen(belief: Gaussians, count: int) -> Gaussians:
    """The same belief with ``count`` Gaussians a state, the new ones impossible."""
    extra = count - belief.log_weights.shape[2]
    repeats = (torch.cat([part, *[part[:, :, :1]] * extra], 2) for part in belief[1:])
    return Gaussians(torch.nn.functional.pad(belief.log_weights, (0, extra), value=IMPOSSIBLE), *repeats)


@full_precision
def slds_smooth(
    observations: Tensor,
    params: SwitchingParams,
    *,
    lengths: Tensor | None = None,
    method: str = "ec",
    gaussians: int = 1,
) -> SwitchingPosterior:
    """Approximate inference in a switching linear dynamical system.

    Args:
        observations: ``(batch, time, V)``.
        method: "ec" for Expectation Correction, "gpb" for Kim's smoother, "filter" for no backward pass.
        gaussians: Kept for each state at each step. With S to the power time - 1 the filter is exact.
    """
    checks.choice("method", method, METHODS)
    checks.integer("gaussians", gaussians)
    params = checked_params(params)
    observations, valid = prepare("observations", observations, lengths)
    if observations.shape[2] != params.emissions.shape[1]:
        raise ValueError(
            f"observations have size {observations.shape[2]}, but emissions {tuple(params.emissions.shape)} expect V"
        )
    # The matrices are small, so float64 costs little, and stiff systems lose definiteness without it.
    dtype = observations.dtype
    inner = dtype if observations.device.type == "mps" else torch.float64
    params = _with_noise_floor(SwitchingParams(*(part.to(inner) for part in params)))
    beliefs, evidence = _filter(observations.to(inner), valid, params, gaussians)
    for t in reversed(range(len(beliefs) - 1) if method != "filter" else ()):
        corrected = _correct(beliefs[t], beliefs[t + 1], params, method, gaussians)
        pairs = zip(corrected, _widen(beliefs[t], corrected.log_weights.shape[2]), strict=True)
        beliefs[t] = Gaussians(
            *(torch.where(valid[:, t + 1].view(-1, *[1] * (new.dim() - 1)), new, old) for new, old in pairs)
        )

    log_weights, means, covariances = (
        torch.stack(parts, 1) for parts in zip(*(reduce(belief, 1) for belief in beliefs), strict=True)
    )
    overall = reduce(Gaussians(log_weights[..., 0], means[:, :, :, 0], covariances[:, :, :, 0]), 1)
    results = log_weights[..., 0].softmax(-1), overall.means[:, :, 0, :, 0], overall.covariances[:, :, 0]
    return SwitchingPosterior(
        masked(evidence, valid).sum(1).to(dtype), *(masked(part, valid).to(dtype) for part in results)
    )
