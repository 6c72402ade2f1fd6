"""The tracker on the CPU. Nearly all the work is Algonquin's compiled kernel, so the blocks are a Python loop."""

import torch

from torch_robust.kernels.algonquin import cpu as algonquin_cpu
from torch_robust.kernels.algonquin import layout as algonquin
from torch_robust.kernels.runtime.dispatch import Gradients
from torch_robust.kernels.tracker import cell, layout, reference
from torch_robust.kernels.tracker.layout import Arguments, Outputs, State


def track(arguments: Arguments, outputs: Outputs) -> None:
    for output, result in zip(outputs, reference.track_by("numba", arguments), strict=True):
        output.copy_(result)


def _rows(outputs: Outputs, span: slice) -> algonquin.Outputs:
    """A copy of a block's results, as the Algonquin op has them."""
    moments = outputs.moments[:, :, span].clone(memory_format=torch.contiguous_format).flatten(1, 2)
    no_scores = moments.new_zeros(moments.shape[1], 0)
    return algonquin.Outputs(
        moments, outputs.tempered[:, span].flatten(), outputs.untempered[:, span].flatten(), no_scores
    )


def track_backward(arguments: Arguments, outputs: Outputs, d_outputs: Outputs, gradients: Gradients) -> None:
    batch = len(arguments.noisy)
    d_noisy, d_start, *shared = gradients
    d_state = d_outputs.states[-1]
    for index in reversed(range(layout.block_count(arguments))):
        span, finished = layout.block_span(arguments, index)
        state = State(*outputs.states[index])
        moments = outputs.moments[:, :, span]
        counted = arguments.counted[:, span]
        d_mean, d_variance, _, d_first, d_second = d_state
        if finished:
            full = reference.update_arguments(reference.accumulated(state, moments, counted), arguments)
            d_variance, d_first, d_second = cell.update_adjoint(*full, d_mean, d_variance)

        d_sums = d_first[:, None] * counted[..., None], d_second[:, None] * counted[..., None]
        evidence = reference.noise_evidence(moments)
        direct, d_pull, d_square = cell.noise_moments_adjoint(state.variance[:, None], *evidence, *d_sums)
        d_rows = _rows(d_outputs, span)
        d_evidence = torch.stack([d_pull, d_square, -d_square]).flatten(1, 2)
        d_rows.moments[algonquin.NOISE_PULL : algonquin.NOISE_INFORMATION + 1] += d_evidence

        rows = reference.block_arguments(arguments, span, state, "numba")
        d_planes = torch.zeros_like(rows.frames)
        algonquin_cpu.infer_backward(rows, _rows(outputs, span), d_rows, (d_planes, *shared))
        d_frames = algonquin.Frames(*d_planes.unflatten(1, (batch, -1)))
        d_noisy[:, span] = d_frames.noisy
        d_mean = d_mean + d_frames.noise_mean.sum(1)
        d_variance = d_variance + (d_frames.noise_variance + direct).sum(1)
        d_state = (
            torch.stack([d_mean, d_variance, torch.zeros_like(d_mean), d_first, d_second]) + d_outputs.states[index]
        )
    d_start.copy_(d_state)
    State(*d_start).frames.zero_()
