"""How fast one core multiplies and divides, which bounds the Algonquin kernel."""

import numpy as np
from measure import best

from torch_robust.kernels.runtime.compiling import kernel
from torch_robust.kernels.runtime.lanes import WIDTH, Array, load, store, vectors

# Of a cell (one band of one component) in three passes, with the first one's model at hand and before any moments.
MULTIPLY_ADDS = 51
DIVISIONS = 4
CHAINS = 6  # Of two registers each: enough to hide the latency, and few enough for AVX2's 16.
TURNS = 2_000_000


@kernel
def _multiply_add(values: Array, turns: int) -> None:
    a, b, c, d, e, f = (
        load(values, 0),
        load(values, 1),
        load(values, 2),
        load(values, 3),
        load(values, 4),
        load(values, 5),
    )
    for _ in range(turns):
        a, b, c, d, e, f = a * 0.5 + 0.5, b * 0.5 + 0.5, c * 0.5 + 0.5, d * 0.5 + 0.5, e * 0.5 + 0.5, f * 0.5 + 0.5
    store(values, 0, a + b + c + d + e + f)


@kernel
def _divide(values: Array, turns: int) -> None:
    a, b, c, d, e, f = (
        load(values, 0),
        load(values, 1),
        load(values, 2),
        load(values, 3),
        load(values, 4),
        load(values, 5),
    )
    for _ in range(turns):
        a, b, c, d, e, f = 3.0 / a, 3.0 / b, 3.0 / c, 3.0 / d, 3.0 / e, 3.0 / f
    store(values, 0, a + b + c + d + e + f)


def rates() -> tuple[float, float]:
    """Multiply-adds and divisions of float32 that one core does in a second."""
    values = vectors(CHAINS)
    values += np.float32(1.3)
    count = CHAINS * WIDTH * TURNS
    return count / best(lambda: _multiply_add(values, TURNS), 7), count / best(lambda: _divide(values, TURNS), 7)
