"""Inference in a switching linear dynamical system (Mesot and Barber 2007, section III-B)."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.padding import masked, prepare
from torch_robust._utils.precision import full_precision, safe_log, widest
from torch_robust.kernels.slds import op, reference
from torch_robust.kernels.slds.gaussians import Gaussians, merge
from torch_robust.kernels.slds.layout import IMPOSSIBLE, FilterArguments, Smoothed, SmootherArguments
from torch_robust.mixtures.linalg import symmetric
from torch_robust.switching.params import SwitchingParams, checked_params

METHODS = "ec", "gpb", "filter"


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


def _arguments(observations: Tensor, lengths: Tensor, params: SwitchingParams) -> FilterArguments:
    # The matrices are small, so float64 costs little, and stiff systems lose definiteness without it.
    observations = widest(observations)
    params = SwitchingParams._make(part.to(observations.dtype) for part in params)
    # Exact observations leave singular beliefs, whose densities EC could not compare. One common floor mends that.
    spread = params.emissions @ params.dynamics_covariances @ params.emissions.mT + params.emission_covariances
    floor = 1e-13 * spread.detach().diagonal(dim1=1, dim2=2).amax(0)
    return FilterArguments(
        observations=observations,
        lengths=lengths,
        log_initial=log_probability(params.initial_probs),
        log_transitions=log_probability(params.transition_probs),
        initial_means=params.initial_means,
        initial_covariances=symmetric(params.initial_covariances),
        dynamics=params.dynamics,
        dynamics_covariances=symmetric(params.dynamics_covariances),
        emissions=params.emissions,
        emission_covariances=symmetric(params.emission_covariances) + torch.diag(floor),
    )


def infer(arguments: FilterArguments, method: str, gaussians: int, backend: str = "auto") -> tuple[Smoothed, Tensor]:
    """Each state's belief at each step, and each step's log evidence."""
    if gaussians > 1:
        beliefs, evidence = reference.filtered_beliefs(arguments, gaussians)
        if method != "filter":
            beliefs = reference.smoothed_beliefs(beliefs, arguments, method == "ec", gaussians)
        return reference.collapsed(beliefs, arguments.lengths), evidence

    log_weights, means, covariances, evidence = op.filter_states(arguments, backend)
    if method == "filter":
        return Smoothed(log_weights, means, covariances), evidence
    model = arguments.log_transitions, arguments.dynamics, arguments.dynamics_covariances
    filtered = SmootherArguments(log_weights, means, covariances, arguments.lengths, *model, method == "ec")
    return op.smooth_states(filtered, backend), evidence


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
        gaussians: Kept for each state at each step. With S to the power time - 1 the filter is exact. Compiled
            kernels serve one Gaussian, with H and V up to 8.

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
    states, evidence = infer(_arguments(observations, valid.sum(1), params), method, gaussians)
    overall = merge(Gaussians(states.log_weights, states.means[..., None], states.covariances))
    dtype = observations.dtype
    return SwitchingPosterior(
        log_likelihood=evidence.sum(1).to(dtype),
        switch_probs=masked(states.log_weights.softmax(-1), valid).to(dtype),
        means=overall.means[:, :, 0, :, 0].to(dtype),
        covariances=overall.covariances[:, :, 0].to(dtype),
    )
