"""One segment of the filter on the CPU. Lanes run over states, words and noise levels.

With companion dynamics and one observed number, a step costs O(H²) and inverts nothing. Its one symmetric matrix is
kept below the diagonal only, and is updated in place, so that it stays in the nearest cache.
"""

from typing import Any

from torch_robust.kernels.runtime.compiling import inline, subroutine
from torch_robust.kernels.runtime.lanes import (
    Array,
    Vector,
    accumulate,
    load,
    log_of_parts,
    maximum,
    splat,
    split_exponent,
    stay_apart,
    store,
    vectors,
)
from torch_robust.kernels.segment import gain
from torch_robust.mixtures.densities import LOG_2PI

adapt_gain = inline(gain.adapt_gain)
GAIN_FLOOR = gain.GAIN_FLOOR

# A lane's numbers.
GAIN, NOISE_VARIANCE, EVIDENCE, SPEECH_FOUND, SPEECH_EXPECTED, NOISE_FOUND, NOISE_EXPECTED = range(7)
OF_SPEECH, OF_NOISE, OF_SUM, STATE = range(4)  # Rows of `side`.


@inline
def _add_row(row: Array, vector: Array, weight: Vector, sums: Array, start: int, stop: int) -> Vector:
    """For a symmetric matrix times a vector: return part of a row's product, and add its mirror image's to ``sums``."""
    result = splat(0.0, row)
    for j in range(start, stop):
        entry = load(row, j)
        result += entry * load(vector, j)
        accumulate(sums, j, entry * weight)
    return result


@inline
def _predicted_rows(matrix: Array, c: Array, order: int, side: Array) -> None:
    """P c for the speech's predictor and for the noise's, one place down. P starts at row and column 1."""
    size = len(c)
    of_speech = side[OF_SPEECH, 1:]
    of_noise = side[OF_NOISE, 1:]
    for i in range(order):
        row = matrix[i + 1, 1:]
        store(of_speech, i, _add_row(row, c, load(c, i), of_speech, 0, i) + load(row, i) * load(c, i))
        store(of_noise, i, 0.0)
    for i in range(order, size):
        row = matrix[i + 1, 1:]
        store(of_speech, i, _add_row(row, c, load(c, i), of_noise, 0, order))
        store(of_noise, i, _add_row(row, c, load(c, i), of_noise, order, i) + load(row, i) * load(c, i))


@subroutine
def _filter(samples: Array, count: int, order: int, space: Any) -> None:
    """Leave the log evidence among the lanes' numbers, and the last state in ``end``.

    ``trace[t]`` gets the Kalman gain, then the innovation over its variance, then one over that variance.
    """
    stay_apart()
    c, start, end, numbers, matrix, side, trace = space
    size = len(c)
    q = load(numbers, GAIN)
    r = load(numbers, NOISE_VARIANCE)
    for i in range(size):
        store(side, (STATE, i + 1), load(start, (size, i)))
        for j in range(i + 1):
            store(matrix, (i + 1, j + 1), load(start, (i, j)))
    distance = splat(0.0, c)
    product = splat(1.0, c)
    exponents = splat(0.0, c)
    for t in range(count):
        # Prediction shifts each block down, which is where it is stored. Only the two newest samples' rows are new.
        _predicted_rows(matrix, c, order, side)
        speech = noise = speech_speech = speech_noise = noise_noise = splat(0.0, c)
        for i in range(order):
            speech += load(c, i) * load(side, (STATE, i + 1))
            speech_speech += load(c, i) * load(side, (OF_SPEECH, i + 1))
        for i in range(order, size):
            noise += load(c, i) * load(side, (STATE, i + 1))
            speech_noise += load(c, i) * load(side, (OF_SPEECH, i + 1))
            noise_noise += load(c, i) * load(side, (OF_NOISE, i + 1))
        store(side, (STATE, 0), speech)
        store(side, (STATE, order), noise)
        store(side, (OF_SPEECH, 0), speech_speech + q)
        store(side, (OF_SPEECH, order), speech_noise)
        store(side, (OF_NOISE, 0), speech_noise)
        store(side, (OF_NOISE, order), noise_noise + r)
        for i in range(size):
            store(matrix, (i, 0), load(side, (OF_SPEECH, i)))
            store(matrix, (max(i, order), min(i, order)), load(side, (OF_NOISE, i)))
            store(side, (OF_SUM, i), load(side, (OF_SPEECH, i)) + load(side, (OF_NOISE, i)))

        # Rounding must not take the variance below that of this step's own innovations.
        variance = maximum(0.0, speech_speech + 2.0 * speech_noise + noise_noise) + q + r
        precision = 1.0 / variance
        innovation = samples[t] - speech - noise
        distance += innovation * innovation * precision
        product, exponent = split_exponent(product * variance)
        exponents += exponent
        store(trace, (t, size), innovation * precision)
        store(trace, (t, size + 1), precision)
        for i in range(size - 1, -1, -1):
            k = load(side, (OF_SUM, i)) * precision
            store(trace, (t, i), k)
            store(side, (STATE, i + 1), load(side, (STATE, i)) + k * innovation)
            for j in range(i + 1):
                store(matrix, (i + 1, j + 1), load(matrix, (i, j)) - k * load(side, (OF_SUM, j)))

    store(numbers, EVIDENCE, -0.5 * (distance + log_of_parts(product, exponents) + count * LOG_2PI))
    for i in range(size):
        store(end, (size, i), load(side, (STATE, i + 1)))
        for j in range(size):
            store(end, (i, j), load(matrix, (max(i, j) + 1, min(i, j) + 1)))


@subroutine
def _smooth(count: int, order: int, space: Any) -> None:
    """The disturbance smoother. It leaves the sums of r² and N for the speech and the noise among the lanes' numbers.

    N is ``matrix`` and r is the ``STATE`` row. Their index H stays zero: it is what follows a block's oldest sample.
    """
    stay_apart()
    c, _, _, numbers, matrix, side, trace = space
    size = len(c)
    for i in range(size + 1):
        for j in range(size + 1):
            store(matrix, (i, j), 0.0)
        for row in range(len(side)):
            store(side, (row, i), 0.0)
    found = expected = noise_found = noise_expected = splat(0.0, c)
    for t in range(count - 1, -1, -1):
        # Back through the dynamics. The two newest samples' rows are set aside, and the rest shifts up.
        for i in range(size):
            store(side, (OF_SPEECH, i), load(matrix, (i, 0)))
            store(side, (OF_NOISE, i), load(matrix, (max(i, order), min(i, order))))
        for i in range(size):
            store(matrix, (max(i, order), min(i, order)), 0.0)
        gains = trace[t]
        sums = side[OF_SUM]
        heads = load(side, (OF_SPEECH, 0)), load(side, (OF_SPEECH, order)), load(side, (OF_NOISE, order))
        pulls = load(side, (STATE, 0)), load(side, (STATE, order))
        for row in (OF_SPEECH, OF_NOISE, STATE):
            store(side, (row, order), 0.0)
        along = splat(0.0, c)
        for i in range(size):
            block = OF_SPEECH if i < order else OF_NOISE
            weight = load(c, i)
            store(side, (STATE, i), weight * pulls[block] + load(side, (STATE, i + 1)))
            along += load(side, (STATE, i)) * load(gains, i)
            to_speech = weight * heads[block] + load(side, (OF_SPEECH, i + 1))
            to_noise = weight * heads[block + 1] + load(side, (OF_NOISE, i + 1))
            for j in range(min(i + 1, order)):
                shifted = load(matrix, (i + 1, j + 1)) + weight * load(side, (block, j + 1))
                store(matrix, (i, j), shifted + load(c, j) * to_speech)
            for j in range(order, i + 1):
                shifted = load(matrix, (i + 1, j + 1)) + weight * load(side, (block, j + 1))
                store(matrix, (i, j), shifted + load(c, j) * to_noise)
            k = load(gains, i)
            store(sums, i, _add_row(matrix[i], gains, k, sums, 0, i) + load(matrix, (i, i)) * k)

        # Back through the observation, which touches only the two newest samples.
        middle = load(trace, (t, size + 1))
        for i in range(size):
            middle += load(sums, i) * load(gains, i)
            accumulate(matrix, (i, 0), 0.0 - load(sums, i))
            accumulate(matrix, (max(i, order), min(i, order)), 0.0 - load(sums, i))
        accumulate(matrix, (order, 0), middle)
        for head in (0, order):
            accumulate(matrix, (head, head), middle - load(sums, head))
            accumulate(side, (STATE, head), load(trace, (t, size)) - along)
        found += load(side, (STATE, 0)) * load(side, (STATE, 0))
        noise_found += load(side, (STATE, order)) * load(side, (STATE, order))
        expected += load(matrix, (0, 0))
        noise_expected += load(matrix, (order, order))
    store(numbers, SPEECH_FOUND, found)
    store(numbers, SPEECH_EXPECTED, expected)
    store(numbers, NOISE_FOUND, noise_found)
    store(numbers, NOISE_EXPECTED, noise_expected)


def workspace(size: int, segment: int, dtype: Any) -> tuple[Array, ...]:
    """Predictors, first and last state, a few numbers for each lane, a matrix with some rows beside it, and a trace.

    A state has its covariance in rows 0 to H - 1, and its mean in row H.
    """
    shapes = (size,), (size + 1, size), (size + 1, size), (7,), (size + 1, size + 1), (4, size + 1), (segment, size + 2)
    return tuple(vectors(*shape, dtype=dtype) for shape in shapes)


@inline
def filter_block(samples: Array, count: int, settings: Any, space: Any) -> None:
    """Adapt the gains of one block of lanes. Their results replace their numbers and their last state."""
    order, iterations, accelerate, statistics = settings
    _, _, _, numbers, _, _, _ = space
    for remaining in range(iterations, -1, -1):
        _filter(samples, count, order, space)
        if remaining or statistics:
            _smooth(count, order, space)
        if remaining:
            found = load(numbers, SPEECH_FOUND)
            adapted = adapt_gain(load(numbers, GAIN), found, load(numbers, SPEECH_EXPECTED), count, accelerate)
            store(numbers, GAIN, maximum(GAIN_FLOOR, adapted))
