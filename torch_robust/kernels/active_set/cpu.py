"""The CPU back end of the active-set search; see ``kernels.active_set``."""

import numpy as np
import torch
from torch import Tensor

from torch_robust.kernels.runtime.lanes import Array, inline, kernel
from torch_robust.kernels.runtime.threads import share


@inline
def _solve(covariance: Array, offsets: Array, members: Array, count: int, factor: Array, result: Array) -> None:
    """``result[:count] = covariance[members, members]⁻¹ offsets[members]`` by Cholesky."""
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
def _search(rows: Array, offsets: Array, fixed: Array, bounded: Array, covariances: Array, pinned: Array) -> None:
    size = offsets.shape[1]
    factor, force = np.zeros((size, size)), np.zeros(size)
    members, wrong = np.zeros(size, np.uint64), np.zeros(size, np.bool_)
    for row in rows:
        covariance, fewest, patience = covariances[row % len(covariances)], size + 1, 3
        for _ in range(100 * size):
            count = 0
            for cell in range(size):
                members[count] = cell
                count += pinned[row, cell]
            _solve(covariance, offsets[row], members, count, factor, force)
            place, mistakes, last = 0, 0, 0
            for cell in range(size):
                if pinned[row, cell]:
                    wrong[cell] = not fixed[row, cell] and force[place] * covariance[cell, cell] > 1e-10
                    place += 1
                else:
                    value = 0.0
                    for k in range(count):
                        value += covariance[cell, members[k]] * force[k]
                    wrong[cell] = bounded[row, cell] and value > offsets[row, cell] + 1e-10
                if wrong[cell]:
                    mistakes, last = mistakes + 1, cell
            if mistakes == 0:
                break
            fewest, patience = (mistakes, 3) if mistakes < fewest else (fewest, patience - 1)
            for cell in range(size):
                pinned[row, cell] ^= wrong[cell] and (patience >= 0 or cell == last)


def search(offsets: Tensor, fixed: Tensor, bounded: Tensor, covariances: Tensor, start: Tensor) -> Tensor:
    pinned = start.clone(memory_format=torch.contiguous_format)
    arrays = [tensor.detach().contiguous().numpy() for tensor in (offsets, fixed, bounded, covariances, pinned)]
    share(lambda rows: _search(rows, *arrays), np.arange(len(offsets)), 4 * offsets.shape[1] ** 2)
    return pinned
