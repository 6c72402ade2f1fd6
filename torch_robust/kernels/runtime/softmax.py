"""The weights of a mixture's components, which lie in blocks of lanes."""

import numpy as np

from torch_robust.kernels.runtime.compiling import inline, subroutine
from torch_robust.kernels.runtime.lanes import (
    Array,
    Vector,
    exp_negative,
    largest,
    load,
    maximum,
    minimum,
    splat,
    store,
    total,
    where_greater,
)

ABSENT = -1e30  # Log weight of the lanes that pad the last block.
_NEGLIGIBLE = -20.0  # A log weight far below the rounding of float32.


@inline
def weight_of(logit: Vector) -> Vector:
    return where_greater(_NEGLIGIBLE, logit, 0.0, exp_negative(minimum(0.0, logit), _NEGLIGIBLE))


@subroutine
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
    scale = np.float32(1.0) / total(mass)
    for block in range(len(weights)):
        store(weights, block, load(weights, block) * scale)
    return top + np.log(total(mass))
