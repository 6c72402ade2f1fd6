"""One frame against one block of speech components: the steps that the CPU kernels share.

A pass is one long chain of dependent operations, longer than a processor looks ahead. So it is cut into short loops
over the bands, whose turns are independent and overlap. Short loops also fit in the 16 registers of AVX2.
"""

from torch_robust.kernels.algonquin import cell
from torch_robust.kernels.algonquin.cpu_tables import CHANNEL_VARIANCE, ERROR, GAP, NOISE_VARIANCE, OBSERVED, PHASE
from torch_robust.kernels.algonquin.layout import MEAN, VARIANCE
from torch_robust.kernels.runtime.compiling import inline, subroutine
from torch_robust.kernels.runtime.lanes import (
    Array,
    Vector,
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
    where_greater,
)
from torch_robust.mixtures.densities import LOG_2PI

residual_variance = inline(cell.residual_variance)
next_shift = inline(cell.next_shift)

SHARE, PRECISION, PULL, SHIFT = range(4)  # Planes of a pass in `trace`, each (band, lane).
# In `opening` these take two of the places, since the observation is not yet known.
EXPECTED = PULL
GAIN = SHIFT
POINT, RATIO = range(2)  # Planes of `scratch`.


@subroutine
def linearise(given: Array, prior: Array, scratch: Array, work: Array) -> None:
    """From the plane ``SHIFT`` of ``work``, fill its planes ``SHARE``, ``EXPECTED`` and ``PRECISION``."""
    stay_apart()
    for band in range(len(given)):
        point = load(prior, (band, MEAN)) + given[band, GAP] + load(work, (SHIFT, band))
        store(scratch, (POINT, band), point)
        store(scratch, (RATIO, band), exp_negative(negative_magnitude(point), -20.0))
    for band in range(len(given)):
        point = load(scratch, (POINT, band))
        ratio = load(scratch, (RATIO, band))  # Serves both the sigmoid and the softplus.
        a = where_greater(point, 0.0, 1.0, ratio) / (1.0 + ratio)
        store(work, (SHARE, band), a)
        store(work, (EXPECTED, band), maximum(0.0, point) + log1p_unit(ratio) - a * load(work, (SHIFT, band)))
    for band in range(len(given)):
        a = load(work, (SHARE, band))
        v_u = load(prior, (band, VARIANCE)) + given[band, CHANNEL_VARIANCE]
        variance = residual_variance(a, v_u, given[band, NOISE_VARIANCE], given[band, ERROR], given[band, PHASE])
        store(work, (PRECISION, band), 1.0 / variance)


@subroutine
def open_block(given: Array, prior: Array, step: float, scratch: Array, opening: Array) -> None:
    """The part of the first pass that depends on the environment alone. ``GAIN`` turns a residual into a shift."""
    for band in range(len(given)):
        store(opening, (SHIFT, band), 0.0)
    linearise(given, prior, scratch, opening)
    zero = splat(0.0, prior)
    for band in range(len(given)):
        a = load(opening, (SHARE, band))
        precision = load(opening, (PRECISION, band))
        v_u = load(prior, (band, VARIANCE)) + given[band, CHANNEL_VARIANCE]
        store(opening, (GAIN, band), next_shift(zero, a, precision, v_u, given[band, NOISE_VARIANCE], step))


@inline
def log_determinant(work: Array) -> Vector:
    """Of the precisions. One log serves all bands, with no overflow."""
    product = splat(1.0, work)
    exponents = splat(0.0, work)
    for band in range(work.shape[1]):
        product, exponent = split_exponent(product * load(work, (PRECISION, band)))
        exponents += exponent
    return log_of_parts(product, exponents)


@subroutine
def infer_block(
    given: Array, prior: Array, opening: Array, iterations: int, step: float, scratch: Array,
    trace: Array, first: int, stride: int,
) -> Vector:  # fmt: skip
    """Return a block's log evidence. The passes after the opening go to ``trace[first]`` and on, ``stride`` apart."""
    stay_apart()  # The backward pass must round exactly as the forward pass did.
    bands = len(given)
    work = trace[first]
    for band in range(bands):
        residual = given[band, OBSERVED] - load(opening, (EXPECTED, band))
        store(work, (SHIFT, band), load(opening, (GAIN, band)) * residual if iterations > 1 else splat(0.0, work))
    for index in range(1, iterations - 1):
        linearise(given, prior, scratch, work)
        following = trace[first + index * stride]
        for band in range(bands):
            a = load(work, (SHARE, band))
            pull = (given[band, OBSERVED] - load(work, (EXPECTED, band))) * load(work, (PRECISION, band))
            store(work, (PULL, band), pull)
            v_u = load(prior, (band, VARIANCE)) + given[band, CHANNEL_VARIANCE]
            shift = next_shift(load(work, (SHIFT, band)), a, pull, v_u, given[band, NOISE_VARIANCE], step)
            store(following, (SHIFT, band), shift)
        work = following
    linearise(given, prior, scratch, work)
    distance = splat(0.0, work)
    for band in range(bands):
        residual = given[band, OBSERVED] - load(work, (EXPECTED, band))
        pull = residual * load(work, (PRECISION, band))
        store(work, (PULL, band), pull)
        distance += residual * pull
    return -0.5 * (distance - log_determinant(work) + bands * LOG_2PI)
