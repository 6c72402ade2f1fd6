"""Laying the ops' tensors out for the tiled kernels, on either back end."""

from typing import Any

from torch import Tensor

from torch_robust.kernels.runtime import tiled
from torch_robust.kernels.runtime.dispatch import Gradients
from torch_robust.kernels.slds import tiled_filter, tiled_smoother
from torch_robust.kernels.slds.layout import FilterArguments, Filtered, Smoothed, SmootherArguments


def _beliefs(values: Any, size: int) -> tuple[Tensor, Tensor, Tensor]:
    return tiled.as_gaussians(values.log_weights, values.means, values.covariances, size)


def _filter_inputs(arguments: FilterArguments) -> tuple[int, tuple[Any, ...]]:
    batch, time, visible = arguments.observations.shape
    states, hidden = arguments.initial_means.shape
    size = tiled.tile_size(max(hidden, visible))
    model = (
        tiled.as_columns(arguments.observations, size),
        tiled.as_gaussians(arguments.log_initial, arguments.initial_means, arguments.initial_covariances, size),
        arguments.log_transitions.contiguous(),
        tiled.as_matrices(arguments.dynamics, size),
        tiled.as_matrices(arguments.dynamics_covariances, size),
        tiled.as_matrices(arguments.emissions, size),
        tiled.as_matrices(arguments.emission_covariances, size),
    )
    return size, ((batch, time, states, visible), arguments.lengths.contiguous(), model)


def filter_states(runner: tiled.Runner, arguments: FilterArguments, outputs: Filtered) -> None:
    size, inputs = _filter_inputs(arguments)
    _, like, _ = beliefs = _beliefs(outputs, size)
    batch, _, states = outputs.log_weights.shape
    workers = runner.workers(batch)
    pairs = tiled.zero_gaussians(like, workers, states, states)
    runner.run(tiled_filter.forward, workers, like, states**2, *inputs, beliefs, outputs.evidence, pairs)
    tiled.copy_unpadded((outputs.log_weights, outputs.means, outputs.covariances), beliefs)


def filter_states_backward(
    runner: tiled.Runner, arguments: FilterArguments, outputs: Filtered, d_outputs: Filtered, gradients: Gradients
) -> None:
    size, inputs = _filter_inputs(arguments)
    _, like, _ = beliefs = _beliefs(outputs, size)
    batch, _, states = outputs.log_weights.shape
    workers = runner.workers(batch)
    pairs = workers, states, states
    scratch = tiled.zero_gaussians(like, *pairs), tiled.zero_gaussians(like, *pairs)
    d_observations = like.new_zeros(*outputs.evidence.shape, size)
    d_initial = tiled.zero_gaussians(like, *pairs)
    d_transitions = like.new_zeros(pairs)
    d_matrices = like.new_zeros(4, *pairs, size, size).unbind()
    d_results = _beliefs(d_outputs, size), d_outputs.evidence.contiguous()
    d_model = d_observations, d_initial, d_transitions, *d_matrices
    runner.run(tiled_filter.backward, workers, like, states**2, *inputs, beliefs, *d_results, d_model, scratch)
    d_log_initial, *by_new_state = (sums.sum((0, 2)) for sums in (*d_initial, *d_matrices))
    tiled.copy_unpadded(gradients, (d_observations, d_log_initial, d_transitions.sum(0).T, *by_new_state))


def _smoother_inputs(arguments: SmootherArguments) -> tuple[int, tuple[Any, ...]]:
    size = tiled.tile_size(arguments.means.shape[-1])
    model = (
        _beliefs(arguments, size),
        arguments.log_transitions.contiguous(),
        tiled.as_matrices(arguments.dynamics, size),
        tiled.as_matrices(arguments.dynamics_covariances, size),
    )
    return size, ((*arguments.means.shape, int(arguments.correct)), arguments.lengths.contiguous(), model)


def smooth_states(runner: tiled.Runner, arguments: SmootherArguments, outputs: Smoothed) -> None:
    size, inputs = _smoother_inputs(arguments)
    _, like, _ = smoothed = _beliefs(arguments, size)
    batch, _, states = outputs.log_weights.shape
    workers = runner.workers(batch)
    pairs = tiled.zero_gaussians(like, workers, states, states)
    origins = like.new_zeros(workers, states, states)
    runner.run(tiled_smoother.forward, workers, like, states**2, *inputs, smoothed, pairs, origins)
    tiled.copy_unpadded(outputs, smoothed)


def smooth_states_backward(
    runner: tiled.Runner, arguments: SmootherArguments, outputs: Smoothed, d_outputs: Smoothed, gradients: Gradients
) -> None:
    size, inputs = _smoother_inputs(arguments)
    _, like, _ = smoothed = _beliefs(outputs, size)
    batch, _, states = outputs.log_weights.shape
    workers = runner.workers(batch)
    pairs = workers, states, states
    scratch = tiled.zero_gaussians(like, *pairs), tiled.zero_gaussians(like, *pairs)
    origins = like.new_zeros(pairs)
    d_filtered = tiled.zero_gaussians(like, *outputs.log_weights.shape)
    d_transitions = like.new_zeros(pairs)
    d_dynamics, d_innovations = like.new_zeros(2, *pairs, size, size)
    d_model = d_filtered, d_transitions, d_dynamics, d_innovations
    d_smoothed = _beliefs(d_outputs, size)
    runner.run(
        tiled_smoother.backward, workers, like, states**2, *inputs, smoothed, d_smoothed, d_model, scratch, origins
    )
    sums = d_transitions.sum(0), d_dynamics.sum((0, 1)), d_innovations.sum((0, 1))
    tiled.copy_unpadded(gradients, (*d_filtered, *sums))
