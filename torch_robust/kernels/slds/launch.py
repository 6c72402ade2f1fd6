"""Laying the ops' tensors out for the tiled kernels, on either back end."""

from typing import Any

from torch import Tensor

from torch_robust.kernels.runtime.tiled import Runner, as_columns, as_gaussians, as_matrices, copy_unpadded, tile_size
from torch_robust.kernels.slds import tiled_filter, tiled_smoother
from torch_robust.kernels.slds.layout import (
    FilterArguments,
    Filtered,
    FilterGradients,
    Smoothed,
    SmootherArguments,
    SmootherGradients,
)

Beliefs = tuple[Tensor, Tensor, Tensor]


def _beliefs(values: Any, size: int) -> Beliefs:
    return as_gaussians(values.log_weights, values.means, values.covariances, size)


def _copy_beliefs(values: Any, beliefs: Beliefs) -> None:
    for target, padded in zip((values.log_weights, values.means, values.covariances), beliefs, strict=True):
        copy_unpadded(target, padded)


def _for_pairs(like: Tensor, workers: int, states: int) -> Beliefs:
    """Zeros for each worker and pair of states."""
    size = like.shape[-1]
    shape = workers, states, states
    return like.new_zeros(shape), like.new_zeros(*shape, size), like.new_zeros(*shape, size, size)


def _filter_inputs(arguments: FilterArguments) -> tuple[int, tuple[Any, ...]]:
    batch, time, visible = arguments.observations.shape
    states, hidden = arguments.initial_means.shape
    size = tile_size(max(hidden, visible))
    model = (
        as_columns(arguments.observations, size),
        as_gaussians(arguments.log_initial, arguments.initial_means, arguments.initial_covariances, size),
        arguments.log_transitions.contiguous(),
        as_matrices(arguments.dynamics, size),
        as_matrices(arguments.dynamics_covariances, size),
        as_matrices(arguments.emissions, size),
        as_matrices(arguments.emission_covariances, size),
    )
    return size, ((batch, time, states, visible), arguments.lengths.contiguous(), model)


def filter_states(runner: Runner, arguments: FilterArguments, outputs: Filtered) -> None:
    size, inputs = _filter_inputs(arguments)
    _, like, _ = beliefs = _beliefs(outputs, size)
    batch, _, states = outputs.log_weights.shape
    workers = runner.workers(batch)
    pairs = _for_pairs(like, workers, states)
    runner.run(tiled_filter.forward, workers, like, states**2, *inputs, beliefs, outputs.evidence, pairs)
    _copy_beliefs(outputs, beliefs)


def filter_states_backward(
    runner: Runner, arguments: FilterArguments, outputs: Filtered, d_outputs: Filtered, gradients: FilterGradients
) -> None:
    size, inputs = _filter_inputs(arguments)
    _, like, _ = beliefs = _beliefs(outputs, size)
    batch, _, states = outputs.log_weights.shape
    workers = runner.workers(batch)
    scratch = _for_pairs(like, workers, states), _for_pairs(like, workers, states)
    d_observations = as_columns(gradients.observations, size)
    d_initial = _for_pairs(like, workers, states)
    d_transitions = like.new_zeros(workers, states, states)
    d_matrices = like.new_zeros(4, workers, states, states, size, size).unbind()
    d_results = _beliefs(d_outputs, size), d_outputs.evidence.contiguous()
    d_model = d_observations, d_initial, d_transitions, *d_matrices
    runner.run(tiled_filter.backward, workers, like, states**2, *inputs, beliefs, *d_results, d_model, scratch)

    copy_unpadded(gradients.observations, d_observations)
    gradients.log_transitions.copy_(d_transitions.sum(0).T)
    by_new_state = (
        gradients.log_initial,
        gradients.initial_means,
        gradients.initial_covariances,
        gradients.dynamics,
        gradients.dynamics_covariances,
        gradients.emissions,
        gradients.emission_covariances,
    )
    for gradient, sums in zip(by_new_state, (*d_initial, *d_matrices), strict=True):
        copy_unpadded(gradient, sums.sum((0, 2)))


def _smoother_inputs(arguments: SmootherArguments) -> tuple[int, tuple[Any, ...]]:
    size = tile_size(arguments.means.shape[-1])
    model = (
        _beliefs(arguments, size),
        arguments.log_transitions.contiguous(),
        as_matrices(arguments.dynamics, size),
        as_matrices(arguments.dynamics_covariances, size),
    )
    return size, ((*arguments.means.shape, int(arguments.correct)), arguments.lengths.contiguous(), model)


def smooth_states(runner: Runner, arguments: SmootherArguments, outputs: Smoothed) -> None:
    size, inputs = _smoother_inputs(arguments)
    _, like, _ = smoothed = _beliefs(arguments, size)
    batch, _, states = outputs.log_weights.shape
    workers = runner.workers(batch)
    pairs = _for_pairs(like, workers, states)
    origins = like.new_zeros(workers, states, states)
    runner.run(tiled_smoother.forward, workers, like, states**2, *inputs, smoothed, pairs, origins)
    _copy_beliefs(outputs, smoothed)


def smooth_states_backward(
    runner: Runner, arguments: SmootherArguments, outputs: Smoothed, d_outputs: Smoothed, gradients: SmootherGradients
) -> None:
    size, inputs = _smoother_inputs(arguments)
    _, like, _ = smoothed = _beliefs(outputs, size)
    batch, _, states = outputs.log_weights.shape
    workers = runner.workers(batch)
    scratch = _for_pairs(like, workers, states), _for_pairs(like, workers, states)
    origins = like.new_zeros(workers, states, states)
    d_filtered = _beliefs(gradients, size)
    d_transitions = like.new_zeros(workers, states, states)
    d_dynamics, d_innovations = like.new_zeros(2, workers, states, states, size, size)
    d_model = d_filtered, d_transitions, d_dynamics, d_innovations
    d_smoothed = _beliefs(d_outputs, size)
    runner.run(
        tiled_smoother.backward, workers, like, states**2, *inputs, smoothed, d_smoothed, d_model, scratch, origins
    )

    _copy_beliefs(gradients, d_filtered)
    gradients.log_transitions.copy_(d_transitions.sum(0))
    copy_unpadded(gradients.dynamics, d_dynamics.sum((0, 1)))
    copy_unpadded(gradients.dynamics_covariances, d_innovations.sum((0, 1)))
