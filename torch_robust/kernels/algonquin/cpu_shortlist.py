"""The shortlist on the CPU: one pass over all components, and a selection without sorting."""

from typing import Any

import numpy as np

from torch_robust.kernels.algonquin.cpu_blocks import EXPECTED, PRECISION, log_determinant, open_block
from torch_robust.kernels.algonquin.cpu_tables import OBSERVED, load_prior, load_row, shared_space
from torch_robust.kernels.runtime.compiling import lean_kernel, subroutine
from torch_robust.kernels.runtime.lanes import (
    WIDTH,
    Array,
    largest,
    load,
    maximum,
    minimum,
    splat,
    store,
    total,
    vectors,
    where_greater,
)
from torch_robust.kernels.runtime.softmax import ABSENT

_NAN, _ABOVE, _TIED, _BELOW = range(4)  # Where a logit stands to the threshold.


@subroutine
def _pick_best(logits: Array, count: int, chosen: Array) -> None:
    """Indices of the ``count`` largest logits, by bisection on a threshold: no sort, few branches.

    NaN counts as the largest, as in ``torch.topk``, so that it reaches the result.
    """
    high = splat(-np.inf, logits)
    low = splat(np.inf, logits)
    summed = splat(0.0, logits)
    for block in range(len(logits)):
        logit = load(logits, block)
        high = maximum(logit, high)
        low = minimum(low, where_greater(logit, ABSENT / 2, logit, np.inf))
        summed += logit
    upper = largest(high)
    lower = min(upper, -largest(0.0 - low)) - np.float32(1.0)
    for _ in range(40):
        middle = np.float32(0.5) * (upper + lower)
        above = splat(0.0, logits)
        for block in range(len(logits)):
            above += where_greater(load(logits, block), middle, 1.0, 0.0)
        if total(above) <= count:
            upper = middle
            if total(above) == count:
                break
        else:
            lower = middle

    found = 0
    for rank in range(_NAN if np.isnan(total(summed)) else _ABOVE, _BELOW + 1):
        for component in range(logits.size):
            if found == count:
                return
            value = logits[component // WIDTH, component % WIDTH]
            chosen[found] = component
            found += rank == (value == value) + (value <= upper) + ((value < lower) & (value <= upper))


def shortlist_space(blocks: int, bands: int, keep: int) -> tuple[Array, ...]:
    log_determinants = vectors(blocks)
    logits = vectors(blocks)
    chosen = np.zeros(keep, np.int64)
    return *shared_space(blocks, bands), log_determinants, logits, chosen


@lean_kernel
def shortlist_rows(rows: Array, candidates: Any, shortlist: Array, order: Array, space: Any) -> None:
    frames, log_weights, speech, likelihood, coolness, _valid, keep = candidates
    given, table, log_prior, opening, scratch, log_determinants, logits, chosen = space
    for index in range(len(rows)):
        row = rows[index]
        load_prior(table, log_prior, speech, log_weights, order, row, index == 0)
        changed = load_row(given, frames, likelihood, row)
        for block in range(len(table)):
            if changed or index == 0:
                open_block(given, table[block], np.float32(1.0), scratch, opening[block])
                store(log_determinants, block, log_determinant(opening[block]))
            distance = 0.0 - load(log_determinants, block)
            for band in range(len(given)):
                residual = given[band, OBSERVED] - load(opening, (block, EXPECTED, band))
                distance += residual * residual * load(opening, (block, PRECISION, band))
            store(logits, block, load(log_prior, block) - 0.5 * distance * coolness)
        _pick_best(logits, keep, chosen)
        for slot in range(keep):
            shortlist[row, slot] = order[min(chosen[slot], len(order) - 1)]
