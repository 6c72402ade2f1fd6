"""The segment filter on the CPU: SIMD lanes forward, and the tiled kernel backward."""

import functools
import math
from typing import Any

import numpy as np
import torch

from torch_robust.kernels.runtime import tiles_cpu
from torch_robust.kernels.runtime.arrays import as_arrays
from torch_robust.kernels.runtime.compiling import inline, lean_kernel, subroutine
from torch_robust.kernels.runtime.lanes import WIDTH, Array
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


@subroutine
def _shares(weights: Array, log_transitions: Array, new: int, shares: Array) -> float:
    """Fill ``shares`` with where the state ``new`` comes from, and return its log weight."""
    peak = -math.inf
    for old in range(len(shares)):
        shares[old] = weights[old] + log_transitions[old, new]
        peak = max(peak, shares[old])
    mass = 0.0
    for old in range(len(shares)):
        shares[old] = math.exp(shares[old] - peak)
        mass += shares[old]
    for old in range(len(shares)):
        shares[old] /= mass
    return peak + math.log(mass)


@subroutine
def _merge(shares: Array, ends: Array, start: Array) -> None:
    """One state after a switch. A state has its covariance in rows 0 to H - 1, and its mean in row H."""
    states, _, size = ends.shape
    for i in range(size + 1):
        for j in range(size):
            start[i, j] = 0.0
    for old in range(states):
        for i in range(size):
            start[size, i] += shares[old] * ends[old, size, i]
    for old in range(states):
        if shares[old] > 1e-18:
            for i in range(size):
                offset = ends[old, size, i] - start[size, i]
                for j in range(size):
                    between = offset * (ends[old, size, j] - start[size, j])
                    start[i, j] += shares[old] * (ends[old, i, j] + between)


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


@lean_kernel
def _run(item: int, first_model: int, arguments: Any, outputs: Any, beliefs: Any, space: Any) -> None:
    """One recording under a group of models."""
    starts, ends, priors, weights, shares = beliefs
    models, states = priors.shape
    for segment in range(arguments.counts.shape[1]):
        if arguments.counts[item, segment] == 0:
            break
        _filter_segment((item, segment, first_model), starts, ends, arguments, outputs, space)
        for own in range(models):
            model = first_model + own
            for state in range(states):
                if arguments.keep_starts:
                    outputs.log_priors[item, segment, model, state] = priors[own, state]
                weights[state] = priors[own, state] + outputs.evidence[item, segment, model, state]
            for state in range(states):
                priors[own, state] = _shares(weights, arguments.log_transitions[item, model], state, shares)
                _merge(shares, ends[own], starts[own, state])


def _silence(models: int, states: int, size: int, dtype: Any) -> tuple[Array, ...]:
    """The beliefs before a recording, with room for a switch."""
    starts, ends = np.zeros((2, models, states, size + 1, size), dtype)
    priors = np.full((models, states), IMPOSSIBLE)
    priors[:, 0] = 0.0
    weights, shares = np.zeros((2, states))
    return starts, ends, priors, weights, shares


def filter_segments(arguments: Arguments, outputs: Outputs) -> None:
    arrays = as_arrays(arguments)
    results = as_arrays(outputs)
    batch, models, states, size = arguments.coefficients.shape
    # Groups are as large as the threads allow, since each one's last block of lanes is partly empty.
    groups = min(models, -(-torch.get_num_threads() // batch))
    group = -(-models // groups)
    groups = -(-models // group)
    dtype = arrays.samples.dtype

    def work(tasks: np.ndarray) -> None:
        space = workspace(size, arguments.samples.shape[2], dtype)
        for task in tasks.tolist():
            item, index = divmod(task, groups)
            beliefs = _silence(min(group, models - index * group), states, size, dtype)
            _run(item, index * group, arrays, results, beliefs, space)

    share(work, np.arange(batch * groups), arguments.samples[0].numel() * group * states * size)
