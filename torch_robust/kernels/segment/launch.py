"""Laying the op's tensors out for the tiled kernel, on either back end."""

from typing import Any

import torch
from torch import Tensor

from torch_robust.kernels.runtime import tiled
from torch_robust.kernels.runtime.dispatch import Gradients
from torch_robust.kernels.segment import tiled_segments
from torch_robust.kernels.segment.layout import Arguments, Outputs
from torch_robust.kernels.slds.layout import IMPOSSIBLE


def _inputs(arguments: Arguments) -> tuple[Tensor, tuple[Any, ...]]:
    """The padded predictors, and the arguments that both directions begin with."""
    batch, segments, models, states = arguments.gains.shape
    coefficients = tiled.as_columns(arguments.coefficients, tiled.tile_size(arguments.coefficients.shape[-1]))
    sizes = batch * models, models, segments, arguments.samples.shape[2], states
    settings = arguments.order, arguments.iterations, int(arguments.accelerate)
    model = (
        arguments.samples.contiguous(),
        arguments.counts.contiguous(),
        coefficients,
        arguments.log_transitions.contiguous(),
        arguments.gains.contiguous(),
        arguments.noise_variance.contiguous(),
    )
    return coefficients, (sizes, settings, (arguments.counts > 0).sum(1), model)


def _scratch(arguments: Arguments, like: Tensor, workers: int, traced: int) -> tuple[Any, ...]:
    """Ends, routes, the gains' history, and the states before each of ``traced`` samples."""
    _, _, states, size = like.shape
    return (
        tiled.zero_gaussians(like, workers, states),
        arguments.log_transitions.new_empty(workers, states, states),
        like.new_empty(workers, states, arguments.iterations + 1),
        like.new_empty(workers, states, traced, 2, size),
        like.new_empty(workers, states, traced, 2, size, size),
    )


def filter_segments(runner: tiled.Runner, arguments: Arguments, outputs: Outputs) -> None:
    like, inputs = _inputs(arguments)
    batch, segments, models, states = arguments.gains.shape
    workers = runner.workers(batch * models)
    kept = segments if arguments.keep_starts else 1
    log_priors, _, _ = starts = tiled.zero_gaussians(like, batch, kept, models, states)
    log_priors[:, 0, :, 1:] = IMPOSSIBLE * (arguments.counts[:, :1, None] > 0).double()
    results = outputs.evidence, outputs.gains, outputs.noise_sums
    scratch = _scratch(arguments, like, workers, 1)
    runner.run(
        tiled_segments.forward, workers, like, states, *inputs, results, starts, int(arguments.keep_starts), scratch
    )
    if not arguments.statistics:
        outputs.noise_sums.zero_()
    tiled.copy_unpadded((outputs.log_priors, outputs.means, outputs.covariances), starts)


def filter_segments_backward(
    runner: tiled.Runner, arguments: Arguments, outputs: Outputs, d_outputs: Outputs, gradients: Gradients
) -> None:
    like, inputs = _inputs(arguments)
    batch, models, states, size = like.shape
    _, segments, length = arguments.samples.shape
    workers = runner.workers(batch * models)
    starts = tiled.as_gaussians(outputs.log_priors, outputs.means, outputs.covariances, size)
    d_starts = tiled.as_gaussians(d_outputs.log_priors, d_outputs.means, d_outputs.covariances, size)
    d_noise_sums = d_outputs.noise_sums * arguments.statistics
    d_results = d_outputs.evidence.contiguous(), d_outputs.gains.contiguous(), d_noise_sums.contiguous()
    d_samples, d_coefficients, d_log_transitions, d_gains, d_noise_variance = gradients
    by_model = like.new_zeros(batch, models, segments, length)
    padded = torch.zeros_like(like)
    by_state = like.new_zeros(batch, models, states)
    d_model = by_model, padded, d_log_transitions, d_gains, by_state
    scratch = _scratch(arguments, like, workers, length)
    # With several lanes, the adjoint of a large matrix spills ten times the registers.
    lanes = states if size <= 8 else 1
    runner.run(tiled_segments.backward, workers, like, lanes, *inputs, starts, d_starts, d_results, d_model, scratch)
    tiled.copy_unpadded((d_samples, d_coefficients, d_noise_variance), (by_model.sum(1), padded, by_state.sum(2)))
