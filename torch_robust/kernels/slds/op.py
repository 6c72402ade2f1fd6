"""The two ops. Each backward pass recomputes a step from the beliefs that its forward pass returned."""

import torch

from torch_robust.kernels.runtime.dispatch import Op
from torch_robust.kernels.slds import reference
from torch_robust.kernels.slds.layout import LARGEST, FilterArguments, Filtered, Smoothed, SmootherArguments


def _zero_filtered(arguments: FilterArguments) -> Filtered:
    zeros = arguments.observations.new_zeros
    batch, time, _ = arguments.observations.shape
    states, hidden = arguments.initial_means.shape
    return Filtered(
        log_weights=zeros(batch, time, states),
        means=zeros(batch, time, states, hidden),
        covariances=zeros(batch, time, states, hidden, hidden),
        evidence=zeros(batch, time),
    )


def _zero_smoothed(arguments: SmootherArguments) -> Smoothed:
    parts = arguments.log_weights, arguments.means, arguments.covariances
    return Smoothed._make(part.new_zeros(part.shape) for part in parts)


filter_states = Op(
    "slds_filter",
    reference.filter_states,
    _zero_filtered,
    differentiable=True,
    dtypes=[torch.float64],
    fits=lambda arguments: max(arguments.emissions.shape[1:]) <= LARGEST,
)
smooth_states = Op(
    "slds_smoother",
    reference.smooth_states,
    _zero_smoothed,
    differentiable=True,
    dtypes=[torch.float64],
    fits=lambda arguments: arguments.means.shape[-1] <= LARGEST,
)
