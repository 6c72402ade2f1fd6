"""The active-set op on the CPU, one problem at a time."""

from typing import Any

import numpy as np

from torch_robust.kernels.active_set.layout import PATIENCE, TOLERANCE, Arguments, Outputs, first_guess
from torch_robust.kernels.runtime.arrays import as_arrays
from torch_robust.kernels.runtime.compiling import inline, kernel
from torch_robust.kernels.runtime.lanes import Array
from torch_robust.kernels.runtime.threads import share


@inline
def _solve(covariance: Array, offsets: Array, members: Array, count: int, factor: Array, result: Array) -> None:
    """``result[:count] = covariance[members, members]⁻¹ offsets[members]`` by Cholesky.

    The diagonal of ``factor`` holds reciprocals.
    """
    for i in range(count):
        for j in range(i + 1):
            value = np.float64(covariance[members[i], members[j]])
            for k in range(j):
                value -= factor[i, k] * factor[j, k]
            floor = 1e-12 * covariance[members[i], members[i]] + 1e-30
            factor[i, j] = value * factor[j, j] if j < i else 1.0 / np.sqrt(max(value, floor))
        value = np.float64(offsets[members[i]])
        for k in range(i):
            value -= factor[i, k] * result[k]
        result[i] = value * factor[i, i]
    for i in range(count - 1, -1, -1):
        result[i] *= factor[i, i]
        for k in range(i):
            result[k] -= factor[i, k] * result[i]


@kernel
def _search(rows: Array, arguments: Any, pinned: Array) -> None:
    offsets, fixed, bounded, covariances = arguments
    size = offsets.shape[1]
    factor = np.zeros((size, size))
    force = np.zeros(size)
    members = np.zeros(size, np.uint64)
    wrong = np.zeros(size, np.bool_)
    for row in rows:
        covariance = covariances[row % len(covariances)]
        fewest = size + 1
        patience = PATIENCE
        for _ in range(100 * size):
            # The mode given the pinned cells P is C[:, P] f, with the force f = C[P, P]⁻¹ offsets[P].
            count = 0
            for cell in range(size):
                members[count] = cell
                count += pinned[row, cell]
            _solve(covariance, offsets[row], members, count, factor, force)
            # A bound may only push down, and a free cell must stay below its bound.
            place = mistakes = last = 0
            for cell in range(size):
                if pinned[row, cell]:
                    wrong[cell] = not fixed[row, cell] and force[place] * covariance[cell, cell] > TOLERANCE
                    place += 1
                else:
                    mode = 0.0
                    for k in range(count):
                        mode += covariance[cell, members[k]] * force[k]
                    wrong[cell] = bounded[row, cell] and mode > offsets[row, cell] + TOLERANCE
                if wrong[cell]:
                    mistakes += 1
                    last = cell
            if mistakes == 0:
                break
            # Exchange all the wrong cells while that helps, and then only the last.
            patience = PATIENCE if mistakes < fewest else patience - 1
            fewest = min(fewest, mistakes)
            for cell in range(size):
                pinned[row, cell] ^= wrong[cell] and (patience >= 0 or cell == last)


def search(arguments: Arguments, outputs: Outputs) -> None:
    pinned = outputs.pinned.copy_(first_guess(arguments)).numpy()
    arrays = as_arrays(arguments)
    rows, size = pinned.shape
    cost = 4 * size**2  # A few rounds over the covariance.
    share(lambda part: _search(part, arrays, pinned), np.arange(rows), cost)
