"""One segment of the filter on the CPU. Lanes run over states, words and noise levels.

With companion dynamics and one observed number, a step costs O(H²) and inverts nothing.
"""

import math
from typing import Any

from torch_robust.kernels.runtime.lanes import (
    WIDTH,
    Array,
    Vector,
    aligned,
    inline,
    load,
    log_of_parts,
    maximum,
    splat,
    split_exponent,
    store,
)
from torch_robust.kernels.segment import gain

adapt_gain = inline(gain.adapt_gain)
GAIN_FLOOR = gain.GAIN_FLOOR
LOG_2PI = math.log(2 * math.pi)

GAIN, NOISE_VARIANCE, EVIDENCE, NOISE_FOUND, NOISE_EXPECTED = range(5)  # A lane's numbers.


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

    ``trace[t]`` gets the Kalman gain, then the innovation over its variance, then one over that variance.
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
        store(trace, (t, size), innovation * precision)
        store(trace, (t, size + 1), precision)

        for i in range(size):
            store(side, (2, i), load(side, (0, i)) + load(side, (1, i)))
            k = load(side, (2, i)) * precision
            store(trace, (t, i), k)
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
def _smooth(count: int, order: int, c: Array, work: Array, trace: Array) -> tuple[Vector, Vector, Vector, Vector]:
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
            along += load(new, (size + 1, i)) * load(trace, (t, i))
            to_speech = weight * load(old, (head, 0)) + load(old, (after, 0))
            to_noise = weight * load(old, (head, order)) + load(old, (after, order))
            for j in range(i + 1):
                following = size if j + 1 == order else j + 1
                value = weight * load(old, (head, following)) + load(old, (after, following))
                value += load(c, j) * (to_speech if j < order else to_noise)
                store(new, (i, j), value)
                store(new, (j, i), value)
        # Back through the observation, which touches only the two newest samples.
        middle = load(trace, (t, size + 1))
        gains = trace[t]
        for i in range(size):
            store(side, (0, i), _dot(new, i, gains, 0, size))
            middle += load(side, (0, i)) * load(gains, i)
        for head in (0, order):
            store(new, (size + 1, head), load(new, (size + 1, head)) + load(trace, (t, size)) - along)
            for i in range(size):
                store(new, (head, i), load(new, (head, i)) - load(side, (0, i)))
                store(new, (i, head), load(new, (i, head)) - load(side, (0, i)))
            for other in (0, order):
                store(new, (head, other), load(new, (head, other)) + middle)
        found += load(new, (size + 1, 0)) * load(new, (size + 1, 0))
        noise_found += load(new, (size + 1, order)) * load(new, (size + 1, order))
        expected += load(new, (0, 0))
        noise_expected += load(new, (order, order))
        old, new = new, old
    return found, expected, noise_found, noise_expected


@inline
def workspace(size: int, segment: int, like: Array) -> Any:
    """Predictors, starting state, a few numbers for each lane, the filter's matrices, and its trace."""
    return (
        aligned((size, WIDTH), like),
        aligned((size + 1, size, WIDTH), like),
        aligned((5, WIDTH), like),
        aligned((5, size + 2, size + 1, WIDTH), like),
        aligned((segment, size + 2, WIDTH), like),
    )


@inline
def filter_block(samples: Array, count: int, settings: Any, space: Any) -> Array:
    """Adapt the gains of one block of lanes. Their results replace their numbers, and their last state is returned."""
    order, iterations, accelerate, statistics = settings
    c, start, numbers, work, trace = space
    q = load(numbers, GAIN)
    r = load(numbers, NOISE_VARIANCE)
    state = work[0]
    for remaining in range(iterations, -1, -1):
        total, state = _filter(samples, count, order, c, start, q, r, work, trace)
        store(numbers, EVIDENCE, total)
        store(numbers, GAIN, q)
        if remaining or statistics:
            found, expected, noise_found, noise_expected = _smooth(count, order, c, work, trace)
            q = maximum(GAIN_FLOOR, adapt_gain(q, found, expected, count, accelerate))
            store(numbers, NOISE_FOUND, noise_found)
            store(numbers, NOISE_EXPECTED, noise_expected)
    return state
