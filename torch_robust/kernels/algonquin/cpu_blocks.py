"""One frame against one block of speech components: the inlined steps that the CPU kernels share."""

import math

import numpy as np

from torch_robust.kernels.algonquin import cell
from torch_robust.kernels.algonquin.layout import (
    CHANNEL_MEAN,
    CHANNEL_VARIANCE,
    ERROR,
    MEAN,
    NOISE_MEAN,
    NOISE_VARIANCE,
    NOISY,
    PHASE,
    VARIANCE,
)
from torch_robust.kernels.runtime.lanes import (
    WIDTH,
    Array,
    Vector,
    exp_negative,
    inline,
    largest,
    load,
    log1p_unit,
    log_of_parts,
    maximum,
    minimum,
    splat,
    split_exponent,
    store,
    total,
    where_greater,
)  # fmt: skip

residual_variance = inline(cell.residual_variance)
next_shift = inline(cell.next_shift)

SHARE, PULL, PRECISION, SHIFT = range(4)  # Planes of `trace`.
ABSENT = -1e30  # Log weight of the lanes that pad the last block.
LOG_2PI = math.log(2 * math.pi)


@inline
def _fill_prior(log_prior: Array, log_weights: Array, chosen: Array) -> None:
    for slot in range(log_prior.size):
        log_prior[slot // WIDTH, slot % WIDTH] = log_weights[chosen[slot]] if slot < len(chosen) else ABSENT


@inline
def _fill_table(table: Array, speech: Array, chosen: Array) -> None:
    """Lay the chosen components out as (block, band, mean or variance, lane)."""
    for slot in range(len(table) * WIDTH):
        block = slot // WIDTH
        lane = slot % WIDTH
        component = np.uint64(chosen[min(slot, len(chosen) - 1)])
        for band in range(speech.shape[2]):
            table[block, band, MEAN, lane] = speech[MEAN, component, band]
            table[block, band, VARIANCE, lane] = speech[VARIANCE, component, band]


@inline
def load_prior(
    table: Array, log_prior: Array, speech: Array, log_weights: Array, shortlist: Array, row: int, first: bool
) -> None:
    """Bring the tables up to date for a row."""
    listed = shortlist.shape[1] > 0
    if first or listed or len(log_weights) > 1:
        chosen = shortlist[row] if listed else np.arange(log_weights.shape[1])
        _fill_prior(log_prior, log_weights[row % len(log_weights)], chosen)
        if first or listed:
            _fill_table(table, speech, chosen)


@inline
def weight_of(logit: Vector) -> Vector:
    return where_greater(-30.0, logit, 0.0, exp_negative(minimum(0.0, logit), -30.0))


@inline
def linearise(
    frames: Array, row: int, band: int, table: Array, block: int, likelihood: Array, shift: Vector
) -> tuple[Vector, Vector, Vector, Vector]:
    """The speech's share a, the residual, its variance, and the prior variance of speech plus channel."""
    mu_n = frames[NOISE_MEAN, row, band]
    point = load(table, (block, band, MEAN)) + (frames[CHANNEL_MEAN, row, band] - mu_n) + shift
    ratio = exp_negative(minimum(0.0 - point, point), -20.0)  # Serves both the sigmoid and the softplus.
    a = where_greater(point, 0.0, 1.0, ratio) / (1.0 + ratio)
    residual = (frames[NOISY, row, band] - mu_n) - maximum(0.0, point) - log1p_unit(ratio) + a * shift
    v_u = load(table, (block, band, VARIANCE)) + frames[CHANNEL_VARIANCE, row, band]
    v_n = frames[NOISE_VARIANCE, row, band]
    variance = residual_variance(a, v_u, v_n, likelihood[ERROR, band], likelihood[PHASE, band])
    return a, residual, variance, v_u


@inline
def infer_block(
    frames: Array, row: int, table: Array, block: int, likelihood: Array, iterations: int, step: float,
    trace: Array, first: int, stride: int,
) -> Vector:  # fmt: skip
    """Return a block's log evidence, leaving pass i in ``trace[first + i * stride]``.

    Bands are the inner loop: they are independent, so the processor overlaps their long chains.
    """
    bands = frames.shape[2]
    for band in range(bands):
        store(trace, (first, band, SHIFT), 0.0)
    slot = first
    for _ in range(iterations - 1):
        for band in range(bands):
            shift = load(trace, (slot, band, SHIFT))
            a, residual, variance, v_u = linearise(frames, row, band, table, block, likelihood, shift)
            precision = 1.0 / variance
            pull = residual * precision
            if stride:
                store(trace, (slot, band, SHARE), a)
                store(trace, (slot, band, PULL), pull)
                store(trace, (slot, band, PRECISION), precision)
            v_n = frames[NOISE_VARIANCE, row, band]
            store(trace, (slot + stride, band, SHIFT), next_shift(shift, a, pull, v_u, v_n, step))
        slot += stride
    distance = splat(0.0, table)
    product = splat(1.0, table)
    exponents = splat(0.0, table)
    for band in range(bands):
        shift = load(trace, (slot, band, SHIFT))
        a, residual, variance, _v_u = linearise(frames, row, band, table, block, likelihood, shift)
        precision = 1.0 / variance
        pull = residual * precision
        store(trace, (slot, band, SHARE), a)
        store(trace, (slot, band, PULL), pull)
        store(trace, (slot, band, PRECISION), precision)
        distance += residual * pull
        product, exponent = split_exponent(product * variance)  # One log for all bands, with no underflow.
        exponents += exponent
    return -0.5 * (distance + log_of_parts(product, exponents) + bands * LOG_2PI)


@inline
def tempered_softmax(log_prior: Array, evidence: Array, coolness: float, weights: Array) -> float:
    """Fill ``weights`` and return the log of their normaliser."""
    peak = splat(-np.inf, weights)
    for block in range(len(weights)):
        logit = load(log_prior, block) + load(evidence, block) * coolness
        peak = maximum(peak, logit)
        store(weights, block, logit)
    top = largest(peak)
    mass = splat(0.0, weights)
    for block in range(len(weights)):
        store(weights, block, weight_of(load(weights, block) - top))
        mass += load(weights, block)
    for block in range(len(weights)):
        store(weights, block, load(weights, block) * (np.float32(1.0) / total(mass)))
    return top + np.log(total(mass))
