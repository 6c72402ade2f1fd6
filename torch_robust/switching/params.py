"""The parameters of a switching linear dynamical system, as a plain value."""

from typing import NamedTuple

from torch import Tensor

from torch_robust._utils import checks
from torch_robust.mixtures.linalg import require_covariances


class SwitchingParams(NamedTuple):
    """S switch states, a hidden vector of size H and an observation of size V (Mesot and Barber 2007).

    Example:
        >>> one = torch.ones(1, 1, 1)
        >>> random_walk = SwitchingParams(one[0, 0], one[0], 0 * one[0], one, one, 0.1 * one, one, one)
    """

    initial_probs: Tensor
    """``(S,)``."""
    transition_probs: Tensor
    """``(S, S)``, from row to column."""
    initial_means: Tensor
    """``(S, H)``: of the hidden vector at the first observation."""
    initial_covariances: Tensor
    """``(S, H, H)``."""
    dynamics: Tensor
    """``(S, H, H)``: A, under the state that is entered."""
    dynamics_covariances: Tensor
    """``(S, H, H)``; may be singular."""
    emissions: Tensor
    """``(S, V, H)``: B."""
    emission_covariances: Tensor
    """``(S, V, V)``."""


def checked_params(params: SwitchingParams) -> SwitchingParams:
    if not isinstance(params, tuple) or len(params) != len(SwitchingParams._fields):
        raise TypeError(f"params must be a SwitchingParams, got {type(params).__name__}")
    params = SwitchingParams(*params)
    for name, tensor in zip(SwitchingParams._fields, params, strict=True):
        checks.floating(name, tensor)
    if params.emissions.dim() != 3:
        raise ValueError(f"emissions must have shape (S, V, H), got {tuple(params.emissions.shape)}")
    s, v, h = params.emissions.shape
    shapes = (s,), (s, s), (s, h), (s, h, h), (s, h, h), (s, h, h), (s, v, h), (s, v, v)
    for name, tensor, shape in zip(SwitchingParams._fields, params, shapes, strict=True):
        if tensor.shape != shape:
            raise ValueError(
                f"{name} must have shape {shape} to go with emissions {(s, v, h)}, got {tuple(tensor.shape)}"
            )
        if name.endswith("probs"):
            checks.within(name, tensor, 0, 1.01, "lie between 0 and 1")
        elif name.endswith("covariances"):
            require_covariances(name, tensor)
    checks.within("the sum of initial_probs", params.initial_probs.sum(), 0.99, 1.01, "be 1")
    rows = params.transition_probs.sum(1)
    checks.within("each row's sum in transition_probs", rows, 0.99, 1.01, "be 1 (from row to column)")
    return params
