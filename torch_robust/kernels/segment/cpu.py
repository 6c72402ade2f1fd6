"""The segment filter on the CPU: SIMD lanes forward, and the tiled kernel backward."""

import functools
from typing import Any

import numpy as np
import torch

from torch_robust.kernels.runtime import tiles_cpu
from torch_robust.kernels.runtime.arrays import as_arrays
from torch_robust.kernels.runtime.lanes import WIDTH, Array, inline, kernel
from torch_robust.kernels.runtime.threads import share
from torch_robust.kernels.segment import launch
from torch_robust.kernels.segment.cpu_lanes import (
    EVIDENCE,
    GAIN,
    NOISE_EXPECTED,
    NOISE_FOUND,
    NOISE_VARIANCE,
    filter_block,
    workspace,
)
from torch_robust.kernels.segment.layout import EXPECTED, FOUND, Arguments, Outputs
from torch_robust.kernels.slds.layout import IMPOSSIBLE

filter_segments_backward = functools.partial(launch.filter_segments_backward, tiles_cpu)


@inline
def _merge(weights: Array, ends: Array, log_transitions: Array, priors: Array, starts: Array) -> None:
    """One model's states after a switch. A state has its covariance in rows 0 to H - 1, and its mean in row H."""
    states, _, size = ends.shape
    starts[:] = 0.0
    shares = np.zeros(states)
    for new in range(states):
        for old in range(states):
            shares[old] = weights[old] + log_transitions[old, new]
        peak = shares.max()
        for old in range(states):
            shares[old] = np.exp(shares[old] - peak)
        mass = shares.sum()
        priors[new] = peak + np.log(mass)
        for old in range(states):
            shares[old] /= mass
            for i in range(size):
                starts[new, size, i] += shares[old] * ends[old, size, i]
        for old in range(states):
            if shares[old] > 1e-18:
                for i in range(size):
                    offset = ends[old, size, i] - starts[new, size, i]
                    for j in range(size):
                        between = offset * (ends[old, size, j] - starts[new, size, j])
                        starts[new, i, j] += shares[old] * (ends[old, i, j] + between)


@inline
def _filter_segment(place: Any, starts: Array, ends: Array, arguments: Any, outputs: Any, space: Any) -> None:
    """All states of some models, a block of lanes at a time."""
    item, segment, first_model = place
    predictors, start, last, numbers, _, _, _ = space
    models, states, _, size = starts.shape
    settings = arguments.order, arguments.iterations, arguments.accelerate, arguments.statistics
    for first in range(0, models * states, WIDTH):
        for lane in range(WIDTH):
            own, state = divmod(min(first + lane, models * states - 1), states)
            numbers[GAIN, lane] = arguments.gains[item, segment, first_model + own, state]
            numbers[NOISE_VARIANCE, lane] = arguments.noise_variance[item, first_model + own]
            for j in range(size):
                predictors[j, lane] = arguments.coefficients[item, first_model + own, state, j]
                for i in range(size + 1):
                    start[i, j, lane] = starts[own, state, i, j]
        filter_block(arguments.samples[item, segment], arguments.counts[item, segment], settings, space)
        for lane in range(min(WIDTH, models * states - first)):
            own, state = divmod(first + lane, states)
            index = item, segment, first_model + own, state
            outputs.evidence[index] = numbers[EVIDENCE, lane]
            outputs.gains[index] = numbers[GAIN, lane]
            if arguments.statistics:
                outputs.noise_sums[index][FOUND] = numbers[NOISE_FOUND, lane]
                outputs.noise_sums[index][EXPECTED] = numbers[NOISE_EXPECTED, lane]
            if arguments.keep_starts:
                for i in range(size):
                    outputs.means[index][i] = starts[own, state, size, i]
                    for j in range(size):
                        outputs.covariances[index][i, j] = starts[own, state, i, j]
            for i in range(size + 1):
                for j in range(size):
                    ends[own, state, i, j] = last[i, j, lane]


@kernel
def _run(tasks: Array, group: int, arguments: Any, outputs: Any) -> None:
    """A task is one recording under a group of models."""
    _, models, states, size = arguments.coefficients.shape
    groups = -(-models // group)
    space = workspace(size, arguments.samples.shape[2], arguments.samples)
    weights = np.zeros(states)
    for task in tasks:
        item = task // groups
        first_model = task % groups * group
        count = min(group, models - first_model)
        starts = np.zeros((count, states, size + 1, size), arguments.samples.dtype)
        ends = np.zeros_like(starts)
        priors = np.full((count, states), IMPOSSIBLE)
        priors[:, 0] = 0.0
        for segment in range(np.count_nonzero(arguments.counts[item])):
            _filter_segment((item, segment, first_model), starts, ends, arguments, outputs, space)
            for own in range(count):
                model = first_model + own
                for state in range(states):
                    if arguments.keep_starts:
                        outputs.log_priors[item, segment, model, state] = priors[own, state]
                    weights[state] = priors[own, state] + outputs.evidence[item, segment, model, state]
                _merge(weights, ends[own], arguments.log_transitions[item, model], priors[own], starts[own])


def filter_segments(arguments: Arguments, outputs: Outputs) -> None:
    arrays = as_arrays(arguments)
    results = as_arrays(outputs)
    batch, models, states, size = arguments.coefficients.shape
    # Groups are as large as the threads allow, since each one's last block of lanes is partly empty.
    groups = min(models, -(-torch.get_num_threads() // batch))
    group = -(-models // groups)
    tasks = np.arange(batch * -(-models // group))
    share(lambda part: _run(part, group, arrays, results), tasks, arguments.samples[0].numel() * group * states * size)
