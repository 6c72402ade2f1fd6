"""The segment filter on the CPU. Lanes run over states, words and noise levels.

With companion dynamics and one observed number, a step costs O(H²) and inverts nothing.
"""

import math
from typing import Any

import numpy as np

from torch_robust.kernels.runtime.arrays import as_arrays
from torch_robust.kernels.runtime.lanes import (
    WIDTH,
    Array,
    Vector,
    aligned,
    inline,
    kernel,
    load,
    log_of_parts,
    maximum,
    splat,
    split_exponent,
    store,
)  # fmt: skip
from torch_robust.kernels.runtime.threads import share
from torch_robust.kernels.segment import gain
from torch_robust.kernels.segment.layout import EXPECTED, FOUND, NOISE, SPEECH, Arguments, Outputs

adapt_gain = inline(gain.adapt_gain)
GAIN_FLOOR = gain.GAIN_FLOOR
LOG_2PI = math.log(2 * math.pi)


@inline
def _dot(matrix: Array, row: int, vector: Array, start: int, stop: int) -> Vector:
    result = splat(0.0, matrix)
    for column in range(start, stop):
        result += load(matrix, (row, column)) * load(vector, column)
    return result


@inline
def _filter(
    samples: Array,
    count: int,
    order: int,
    c: Array,
    start: Array,
    q: Vector,
    r: Vector,
    work: Array,
    trace: Array,
) -> tuple[Vector, Array]:
    """Return the log evidence and the last state. A state has the covariance in rows 0 to H - 1 and the mean in row H.

    ``trace[t]`` gets the Kalman gain and the predicted covariance with the speech in rows 0 and 1, and
    in their last column the innovation over its variance and the predicted speech.
    """
    size = len(c)
    old = work[0]
    new = work[1]
    side = work[2]
    old[: size + 1, :size] = start
    distance = splat(0.0, c)
    product = splat(1.0, c)
    exponents = splat(0.0, c)
    for t in range(count):
        # Prediction shifts each block down. Only the rows of the two newest samples are new.
        speech = noise = speech_speech = speech_noise = noise_noise = splat(0.0, c)
        for i in range(size):
            with_speech = _dot(old, i, c, 0, order)
            with_noise = _dot(old, i, c, order, size)
            store(side, (0, i + 1), with_speech)
            store(side, (1, i + 1), with_noise)
            if i < order:
                speech += load(c, i) * load(old, (size, i))
                speech_speech += load(c, i) * with_speech
                speech_noise += load(c, i) * with_noise
            else:
                noise += load(c, i) * load(old, (size, i))
                noise_noise += load(c, i) * with_noise
        store(side, (0, 0), speech_speech + q)
        store(side, (0, order), speech_noise)
        store(side, (1, 0), speech_noise)
        store(side, (1, order), noise_noise + r)
        # Rounding must not take the variance below that of this step's own innovations.
        variance = maximum(0.0, speech_speech + 2.0 * speech_noise + noise_noise) + q + r
        precision = 1.0 / variance
        innovation = samples[t] - speech - noise
        distance += innovation * innovation * precision
        product, exponent = split_exponent(product * variance)
        exponents += exponent
        store(trace, (t, 0, size), innovation * precision)
        store(trace, (t, 1, size), speech)
        store(trace, (t, 0, size + 1), precision)

        for i in range(size):
            store(side, (2, i), load(side, (0, i)) + load(side, (1, i)))
            k = load(side, (2, i)) * precision
            store(trace, (t, 0, i), k)
            store(trace, (t, 1, i), load(side, (0, i)))
            predicted = speech if i == 0 else noise if i == order else load(old, (size, i - 1))
            store(new, (size, i), predicted + k * innovation)
            for j in range(i + 1):
                if j == 0 or j == order:
                    before = load(side, (1 if j else 0, i))
                else:
                    before = load(side, (1, j)) if i == order else load(old, (i - 1, j - 1))
                after = before - k * load(side, (2, j))
                store(new, (i, j), after)
                store(new, (j, i), after)
        old, new = new, old
    return -0.5 * (distance + log_of_parts(product, exponents) + count * LOG_2PI), old


@inline
def _smooth(
    count: int, order: int, c: Array, work: Array, trace: Array, speech: Array
) -> tuple[Vector, Vector, Vector, Vector]:
    """The disturbance smoother: sums of r² and N for the speech, then for the noise.

    N is in rows 0 to H - 1, and r in row H + 1.
    """
    size = len(c)
    old = work[3]
    new = work[4]
    side = work[2]
    old[:] = 0.0
    new[:] = 0.0
    found = expected = noise_found = noise_expected = splat(0.0, c)
    for t in range(count - 1, -1, -1):
        # Back through the dynamics. Index H is a row and column of zeros: what follows a block's oldest sample.
        along = splat(0.0, c)
        for i in range(size):
            head = 0 if i < order else order
            after = size if i + 1 == order else i + 1
            weight = load(c, i)
            store(new, (size + 1, i), weight * load(old, (size + 1, head)) + load(old, (size + 1, after)))
            along += load(new, (size + 1, i)) * load(trace, (t, 0, i))
            to_speech = weight * load(old, (head, 0)) + load(old, (after, 0))
            to_noise = weight * load(old, (head, order)) + load(old, (after, order))
            for j in range(i + 1):
                following = size if j + 1 == order else j + 1
                value = weight * load(old, (head, following)) + load(old, (after, following))
                value += load(c, j) * (to_speech if j < order else to_noise)
                store(new, (i, j), value)
                store(new, (j, i), value)
        # Back through the observation, which touches only the two newest samples.
        middle = load(trace, (t, 0, size + 1))
        gains = trace[t, 0]
        for i in range(size):
            store(side, (0, i), _dot(new, i, gains, 0, size))
            middle += load(side, (0, i)) * load(gains, i)
        for head in (0, order):
            store(new, (size + 1, head), load(new, (size + 1, head)) + load(trace, (t, 0, size)) - along)
            for i in range(size):
                store(new, (head, i), load(new, (head, i)) - load(side, (0, i)))
                store(new, (i, head), load(new, (i, head)) - load(side, (0, i)))
            for other in (0, order):
                store(new, (head, other), load(new, (head, other)) + middle)
        found += load(new, (size + 1, 0)) * load(new, (size + 1, 0))
        noise_found += load(new, (size + 1, order)) * load(new, (size + 1, order))
        expected += load(new, (0, 0))
        noise_expected += load(new, (order, order))
        store(speech, t, load(trace, (t, 1, size)) + _dot(new, size + 1, trace[t, 1], 0, size))
        old, new = new, old
    return found, expected, noise_found, noise_expected


@kernel
def _run(tasks: Array, arguments: Any, outputs: Any) -> None:
    """A task is one recording under one block of lanes."""
    samples, counts, coefficients, means, covariances, variances, order, iterations, accelerate, statistics = arguments
    evidence, end_means, end_covariances, noise_sums, cleaned = outputs
    _, lanes, size = coefficients.shape
    blocks = -(-lanes // WIDTH)
    segment = samples.shape[1]
    c = aligned((size, WIDTH), means)
    start = aligned((size + 1, size, WIDTH), means)
    lane_variances = aligned((2, WIDTH), means)
    lane_evidence = aligned((1, WIDTH), means)
    lane_sums = aligned((2, WIDTH), means)
    work = aligned((5, size + 2, size + 1, WIDTH), means)
    trace = aligned((segment, 2, size + 2, WIDTH), means)
    speech = aligned((segment, WIDTH), means)
    for task in tasks:
        item = task // blocks
        first = task % blocks * WIDTH
        for lane in range(WIDTH):
            source = min(first + lane, lanes - 1)
            lane_variances[SPEECH, lane] = variances[item, source, SPEECH]
            lane_variances[NOISE, lane] = variances[item, source, NOISE]
            for i in range(size):
                c[i, lane] = coefficients[item, source, i]
                start[size, i, lane] = means[item, source, i]
                for j in range(size):
                    start[i, j, lane] = covariances[item, source, i, j]

        q = load(lane_variances, SPEECH)
        r = load(lane_variances, NOISE)
        count = counts[item]
        state = work[0]
        for remaining in range(iterations, -1, -1):
            total, state = _filter(samples[item], count, order, c, start, q, r, work, trace)
            store(lane_evidence, 0, total)
            if remaining or statistics:
                found, expected, noise_found, noise_expected = _smooth(count, order, c, work, trace, speech)
                q = maximum(GAIN_FLOOR, adapt_gain(q, found, expected, count, accelerate))
                store(lane_sums, FOUND, noise_found)
                store(lane_sums, EXPECTED, noise_expected)

        for lane in range(min(WIDTH, lanes - first)):
            evidence[item, first + lane] = lane_evidence[0, lane]
            for i in range(size):
                end_means[item, first + lane, i] = state[size, i, lane]
                for j in range(size):
                    end_covariances[item, first + lane, i, j] = state[i, j, lane]
            if statistics:
                noise_sums[item, first + lane, FOUND] = lane_sums[FOUND, lane]
                noise_sums[item, first + lane, EXPECTED] = lane_sums[EXPECTED, lane]
                for t in range(count):
                    cleaned[item, first + lane, t] = speech[t, lane]


def filter_segment(arguments: Arguments, outputs: Outputs) -> None:
    arrays = as_arrays(arguments)
    results = as_arrays(outputs)
    _, lanes, size = arguments.coefficients.shape
    blocks = -(-lanes // WIDTH)
    tasks = np.flatnonzero(np.repeat(arrays.counts > 0, blocks))
    share(lambda part: _run(part, arrays, results), tasks, WIDTH * arguments.samples.shape[1] * size)
