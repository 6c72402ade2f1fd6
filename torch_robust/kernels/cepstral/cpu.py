"""The cepstral op on the CPU. Lanes run over speech components; ``reference`` has the equations.

Speech and noise meet only through their difference, so the state of the iteration is ``shift``: how far the expansion
point of x - n has moved from the prior means. J is the Jacobian in the speech, and I - J that in the noise.
"""

from typing import Any

import numpy as np
from torch.nn.functional import pad

from torch_robust.kernels.cepstral.layout import Arguments, Outputs
from torch_robust.kernels.runtime import lanes
from torch_robust.kernels.runtime.arrays import as_arrays
from torch_robust.kernels.runtime.compiling import inline, lean_kernel, subroutine
from torch_robust.kernels.runtime.lanes import (
    WIDTH,
    Array,
    Vector,
    accumulate,
    exp_negative,
    load,
    log1p_unit,
    log_of_parts,
    maximum,
    negative_magnitude,
    splat,
    split_exponent,
    stay_apart,
    store,
    total,
    where_greater,
)
from torch_robust.kernels.runtime.softmax import ABSENT, tempered_softmax
from torch_robust.kernels.runtime.threads import share

JACOBIAN, FACTOR, PREDICTED = range(3)  # Planes of a model. The last uses only its first row.
SHIFT, PULL, MOVE, SHARE, RISE = range(5)  # Rows of `vectors`; the last two run over bands.


@inline
def _dot(left: Array, right: Array, count: int) -> Vector:
    result = splat(0.0, left)
    for index in range(count):
        result += load(left, index) * load(right, index)
    return result


@inline
def _project(vectors: Array, scalars: Array) -> Vector:
    result = splat(0.0, vectors)
    for index in range(len(scalars)):
        result += load(vectors, index) * scalars[index]
    return result


@subroutine
def _linearise(model: Array, prior: Any, noise: Any, basis: Any, settings: Any, vectors: Array, scratch: Array) -> None:
    """Fill ``model`` with J, with S as L D Lᵀ (1 / D on the diagonal), and with the mean of y under the prior."""
    stay_apart()
    means, variances = prior
    noise_mean, noise_covariance = noise
    dct, transposed, outer_products = basis
    error_variance, exponent = settings
    size = len(means)
    for band in range(len(dct)):
        shift = _project(vectors[SHIFT], dct[band])
        gap = shift
        for i in range(size):
            gap += (load(means, i) - noise_mean[i]) * dct[band, i]
        point = gap * exponent
        ratio = exp_negative(negative_magnitude(point), -20.0)
        a = where_greater(point, 0.0, 1.0, ratio) / (1.0 + ratio)
        store(vectors, (SHARE, band), a)
        store(vectors, (RISE, band), (maximum(0.0, point) + log1p_unit(ratio)) / exponent - a * shift)

    jacobian = model[JACOBIAN]
    for i in range(size):
        store(model, (PREDICTED, 0, i), noise_mean[i] + _project(vectors[RISE], transposed[i]))
        for j in range(i + 1):
            entry = _project(vectors[SHARE], outer_products[i, j])
            store(jacobian, (i, j), entry)
            store(jacobian, (j, i), entry)

    # With A = (I - J) Sigma_n, S = (J Sigma_x - A) J + A + Psi. Each row is factorised as soon as it is known.
    factor = model[FACTOR]
    for i in range(size):
        for j in range(size):
            with_noise = noise_covariance[i, j] - _project(jacobian[i], noise_covariance[j])
            store(scratch, (0, j), with_noise)
            store(scratch, (1, j), load(jacobian, (i, j)) * load(variances, j) - with_noise)
        for j in range(i + 1):
            entry = load(scratch, (0, j)) + _dot(scratch[1], jacobian[j], size) - _dot(scratch[2], factor[j], j)
            if j < i:
                store(scratch, (2, j), entry)
                store(factor, (i, j), entry * load(factor, (j, j)))
            else:
                store(factor, (i, i), 1.0 / (maximum(0.0, entry) + error_variance))


@inline
def _condition(model: Array, y: Array, variances: Array, noise_covariance: Array, vectors: Array) -> Vector:
    """Return the log evidence less its constant. Leave the speech's move from its prior mean, and the next shift."""
    size = len(y)
    factor = model[FACTOR]
    pull = vectors[PULL]
    distance = splat(0.0, model)
    exponents = splat(0.0, model)
    product = splat(1.0, model)
    for i in range(size):
        innovation = y[i] - load(model, (PREDICTED, 0, i)) - _dot(factor[i], pull, i)
        store(pull, i, innovation)
        distance += innovation * innovation * load(factor, (i, i))
        product, exponent = split_exponent(product * load(factor, (i, i)))
        exponents += exponent
    for i in range(size - 1, -1, -1):
        entry = load(pull, i) * load(factor, (i, i))
        for j in range(i + 1, size):
            entry -= load(factor, (j, i)) * load(pull, j)
        store(pull, i, entry)

    for i in range(size):
        to_speech = _dot(model[JACOBIAN, i], pull, size)
        store(vectors, (MOVE, i), to_speech * load(variances, i))
        store(vectors, (RISE, i), load(pull, i) - to_speech)
    for i in range(size):
        store(vectors, (SHIFT, i), load(vectors, (MOVE, i)) - _project(vectors[RISE], noise_covariance[i]))
    return 0.5 * (log_of_parts(product, exponents) - distance)


@inline
def _add_covariance(
    sums: Array, weight: Vector, model: Array, variances: Array, offsets: Array, scratch: Array
) -> None:
    """Add Sigma_x - Sigma_x J S⁻¹ J Sigma_x and the square of ``offsets``, below the diagonal."""
    size = len(variances)
    factor = model[FACTOR]
    for i in range(size):
        for j in range(size):
            entry = load(model, (JACOBIAN, i, j)) * load(variances, i) - _dot(factor[j], scratch[i + 1], j)
            store(scratch, (i + 1, j), entry)
            store(scratch, (0, j), entry * load(factor, (j, j)))
        for j in range(i + 1):
            explained = _dot(scratch[0], scratch[j + 1], size)
            accumulate(sums, (i, j), weight * (load(offsets, i) * load(offsets, j) - explained))
        accumulate(sums, (i, i), weight * load(variances, i))


def _workspace(blocks: int, size: int, bands: int) -> tuple[Array, ...]:
    first, later = lanes.vectors(2, blocks, 3, size, size)
    vectors = lanes.vectors(5, bands)
    scratch = lanes.vectors(size + 2, size)
    sums = lanes.vectors(size, size)
    centres = lanes.vectors(blocks, size)
    evidence, weights = lanes.vectors(2, blocks)
    return first, later, vectors, scratch, sums, centres, evidence, weights


@lean_kernel
def _clean_rows(rows: Array, arguments: Any, basis: Any, means: Array, covariances: Array, space: Any) -> None:
    first, later, vectors, scratch, sums, centres, evidence, weights = space
    noisy = arguments.noisy
    _, time, size = noisy.shape
    blocks = len(arguments.means)
    last = later if arguments.iterations > 1 else first
    settings = arguments.error_variance, arguments.exponent
    previous = -1
    for row in rows:
        item, frame = divmod(row, time)
        noise = arguments.noise_mean[item], arguments.noise_covariance[item]
        for block in range(blocks):
            prior = arguments.means[block], arguments.variances[block]
            for i in range(size):
                store(vectors, (SHIFT, i), 0.0)
            for iteration in range(arguments.iterations):
                model = later[block] if iteration else first[block]
                if iteration or item != previous:  # The first pass does not depend on the frame.
                    _linearise(model, prior, noise, basis, settings, vectors, scratch)
                store(evidence, block, _condition(model, noisy[item, frame], prior[1], noise[1], vectors))
            for i in range(size):
                store(centres, (block, i), load(prior[0], i) + load(vectors, (MOVE, i)))
        previous = item

        tempered_softmax(arguments.log_weights, evidence, 1.0 / arguments.temperature, weights)
        for i in range(size):
            mean = splat(0.0, noisy)
            for block in range(blocks):
                mean += load(weights, block) * load(centres, (block, i))
            means[item, frame, i] = total(mean)
            for block in range(blocks):
                store(centres, (block, i), load(centres, (block, i)) - total(mean))
        for block in range(blocks):
            weight = load(weights, block)
            if total(weight) > 1e-9:
                _add_covariance(sums, weight, last[block], arguments.variances[block], centres[block], scratch)
        for i in range(size):
            for j in range(i + 1):
                covariances[item, frame, i, j] = covariances[item, frame, j, i] = total(load(sums, (i, j)))
                store(sums, (i, j), 0.0)


def clean(arguments: Arguments, outputs: Outputs) -> None:
    components, size = arguments.means.shape
    extra = -components % WIDTH
    in_blocks = arguments._replace(
        log_weights=pad(arguments.log_weights, (0, extra), value=ABSENT).view(-1, WIDTH),
        means=pad(arguments.means, (0, 0, 0, extra)).view(-1, WIDTH, size).mT,
        variances=pad(arguments.variances, (0, 0, 0, extra), value=1.0).view(-1, WIDTH, size).mT,
    )
    arrays = as_arrays(in_blocks)
    transposed = np.ascontiguousarray(arrays.dct.T)
    basis = arrays.dct, transposed, transposed[:, None] * transposed
    means = arguments.noisy.new_zeros(arguments.noisy.shape)
    covariances = means.new_zeros(*means.shape, size)

    def work(rows: np.ndarray) -> None:
        space = _workspace(len(arrays.means), size, len(arrays.dct))
        _clean_rows(rows, arrays, basis, means.numpy(), covariances.numpy(), space)

    share(work, np.flatnonzero(arrays.valid), components * size**3)
    dct = arguments.dct.double()  # No precision setting rounds float64.
    outputs.mean.copy_(means.double() @ dct.T)
    outer_products = (dct[:, :, None] * dct[:, None]).flatten(1)
    outputs.variance.copy_((covariances.flatten(2).double() @ outer_products.T).clamp_min(0))
