"""The Gaussian-sum filter and the Expectation Correction smoother (Mesot and Barber 2007, section III-B).

A belief holds I Gaussians for each switch state, with leading axes ``(batch, S, I)``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.padding import choose, masked, prepare, stack_fields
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
    dynamics = params.dynamics[:, None]
    innovation = params.dynamics_covariances[:, None]
    emissions = params.emissions[:, None]
    noise = params.emission_covariances[:, None]
    log_transitions = log_probability(params.transition_probs).T[..., None]

    log_prior = log_probability(params.initial_probs)[:, None]
    means = params.initial_means[:, None, :, None]
    covariances = params.initial_covariances[:, None].expand(len(observations), -1, -1, -1, -1)
    beliefs = []
    evidence = []
    for observation, present in zip(observations[:, :, None, None, :, None].unbind(1), valid.unbind(1), strict=True):
        # (10) to (13): a Kalman update for every pair of old Gaussian and new state, then a collapse.
        updated = condition(means, covariances, observation, emissions, noise)
        joint = log_prior + updated.log_weights
        evidence.append(joint.logsumexp((1, 2)))
        belief = reduce(updated._replace(log_weights=joint - evidence[-1][:, None, None]), gaussians)
        beliefs.append(belief)
        # Every Gaussian now, under every state next: (batch, next S, S I).
        log_prior = (belief.log_weights[:, None] + log_transitions).flatten(2)
        # Padding carries nothing on, or unstable dynamics would overflow there.
        means = masked(belief.means.flatten(1, 2)[:, None], present)
        covariances = masked(belief.covariances.flatten(1, 2)[:, None], present)
        means, covariances = predict(means, covariances, dynamics, innovation)
    return beliefs, torch.stack(evidence, 1)


def _correct(filtered: Gaussians, later: Gaussians, params: SwitchingParams, method: str, gaussians: int) -> Gaussians:
    """One backward step. Axes run (batch, S, I, next S, J)."""
    now = Gaussians._make(part[:, :, :, None, None] for part in filtered)
    later = Gaussians._make(part[:, None, None] for part in later)
    dynamics = params.dynamics[:, None]
    innovation = params.dynamics_covariances[:, None]
    # (14) to (16): a Rauch-Tung-Striebel step for every pair, weighted by p(s_t | s_t+1, all observations).
    smoothed = condition(now.means, now.covariances, later.means, dynamics, innovation, later.covariances)
    logits = now.log_weights + log_probability(params.transition_probs)[:, None, :, None]
    if method == "ec":  # Kim's smoother stops at the transition. EC also asks how well the smoothed mean is predicted.
        logits = logits + smoothed.log_weights
    log_weights = logits.flatten(1, 2).log_softmax(1).view_as(logits) + later.log_weights
    pairs = Gaussians._make(part.flatten(2, 4) for part in smoothed._replace(log_weights=log_weights))
    mixture = reduce(pairs, gaussians)
    total = mixture.log_weights.logsumexp((1, 2), keepdim=True)
    return mixture._replace(log_weights=mixture.log_weights - total)


def _widen(belief: Gaussians, count: int) -> Gaussians:
    """The same belief with ``count`` Gaussians a state, the new ones impossible."""
    extra = count - belief.log_weights.shape[2]

    def repeated(part: Tensor) -> Tensor:
        return torch.cat([part] + [part[:, :, :1]] * extra, 2)

    log_weights = torch.nn.functional.pad(belief.log_weights, (0, extra), value=IMPOSSIBLE)
    return Gaussians(log_weights, repeated(belief.means), repeated(belief.covariances))


def _smooth(
    filtered: list[Gaussians], valid: Tensor, params: SwitchingParams, method: str, gaussians: int
) -> list[Gaussians]:
    beliefs = list(filtered)
    for step in reversed(range(len(beliefs) - 1)):
        corrected = _correct(filtered[step], beliefs[step + 1], params, method, gaussians)
        # An utterance's last step keeps its filtered belief.
        kept = _widen(filtered[step], corrected.log_weights.shape[2])
        pairs = zip(corrected, kept, strict=True)
        beliefs[step] = Gaussians._make(choose(valid[:, step + 1], new, old) for new, old in pairs)
    return beliefs


@full_precision
def slds_smooth(
    observations: Tensor,
    params: SwitchingParams,
    *,
    lengths: Tensor | None = None,
    method: str = "ec",
    gaussians: int = 1,
) -> SwitchingPosterior:
    """Approximate inference in a switching linear dynamical system (Mesot and Barber 2007, section III-B).

    Args:
        observations: ``(batch, time, V)``.
        params: The system.
        lengths: ``(batch,)`` steps, or None.
        method: "ec" for Expectation Correction, "gpb" for the smoother of Kim (1994), "filter" for no backward pass.
        gaussians: Kept for each state at each step. With S to the power time - 1 the filter is exact.

    Returns:
        ``log_likelihood``, ``(batch,)``; ``switch_probs``, ``(batch, time, S)``; and the hidden vector's ``means``,
        ``(batch, time, H)``, and ``covariances``, ``(batch, time, H, H)``.

    Example:
        >>> from torch_robust import SwitchingParams
        >>> one = torch.ones(1, 1, 1)
        >>> constant = SwitchingParams(one[0, 0], one[0], 0 * one[0], one, one, 0 * one, one, one)
        >>> slds_smooth(torch.tensor([[[1.0], [2.0], [3.0]]]), constant).means.flatten()
        tensor([1.5000, 1.5000, 1.5000])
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
    if method != "filter":
        beliefs = _smooth(beliefs, valid, params, method, gaussians)

    collapsed = stack_fields([reduce(belief, 1) for belief in beliefs], 1)
    states = Gaussians._make(part[:, :, :, 0] for part in collapsed)
    overall = reduce(states, 1)
    return SwitchingPosterior(
        log_likelihood=masked(evidence, valid).sum(1).to(dtype),
        switch_probs=masked(states.log_weights.softmax(-1), valid).to(dtype),
        means=masked(overall.means[:, :, 0, :, 0], valid).to(dtype),
        covariances=masked(overall.covariances[:, :, 0], valid).to(dtype),
    )
