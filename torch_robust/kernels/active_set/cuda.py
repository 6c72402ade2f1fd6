"""The active-set op on CUDA. A program holds one problem's covariance in registers."""

import triton
import triton.language as tl

from torch_robust.kernels.active_set import layout
from torch_robust.kernels.active_set.layout import Arguments, Outputs, first_guess
from torch_robust.kernels.runtime.cuda import entry_point, pointers
from torch_robust.kernels.runtime.tiled import Tile

PATIENCE = tl.constexpr(layout.PATIENCE)
TOLERANCE = tl.constexpr(layout.TOLERANCE)


@triton.jit
def _eliminate(
    matrix: "Tile", offsets: "Tile", pinned: "Tile", variances: "Tile", cell: "Tile", size: "Tile"
) -> "Tile":
    """Gauss-Jordan steps on the pinned cells. Returns their forces, and for the others offset less mode."""
    for pivot_cell in range(size):
        is_pivot = cell == pivot_cell
        if tl.max((pinned & is_pivot).to(tl.int32)) > 0:
            column = tl.sum(tl.where(is_pivot[None, :], matrix, 0.0), 1)
            row = tl.sum(tl.where(is_pivot[:, None], matrix, 0.0), 0)
            pivot = tl.sum(tl.where(is_pivot, tl.maximum(column, 1e-12 * variances + 1e-30), 0.0))
            force = tl.sum(tl.where(is_pivot, offsets, 0.0)) / pivot
            row = row / pivot
            offsets = tl.where(is_pivot, force, offsets - column * force)
            matrix = tl.where(is_pivot[:, None], row[None, :], matrix - column[:, None] * row[None, :])
    return offsets


@entry_point("matrices")
def search_kernel(arguments: "Tile", guesses: "Tile", size: "Tile", matrices: "Tile", BLOCK: tl.constexpr) -> "Tile":
    all_offsets, all_fixed, all_bounded, covariances = arguments
    problem = tl.program_id(0).to(tl.int64)
    cell = tl.arange(0, BLOCK)
    real = cell < size
    here = problem * size + cell
    offsets = tl.load(all_offsets + here, real, 0.0).to(tl.float64)
    fixed = tl.load(all_fixed + here, real, 0)
    bounded = tl.load(all_bounded + here, real, 0)
    pinned = tl.load(guesses + here, real, 0)
    covariance = covariances + problem % matrices * size * size
    variances = tl.load(covariance + cell * (size + 1), real, 1.0).to(tl.float64)

    fewest = tl.full((), BLOCK + 1, tl.int32)
    patience = tl.full((), PATIENCE, tl.int32)
    rounds_left = tl.full((), 100 * BLOCK, tl.int32)
    while rounds_left > 0:
        matrix = tl.load(covariance + cell[:, None] * size + cell[None, :], real[:, None] & real[None, :], 0.0)
        solved = _eliminate(matrix.to(tl.float64), offsets, pinned, variances, cell, size)
        # A bound may only push down, and a free cell must stay below its bound.
        wrong = tl.where(pinned, (fixed == 0) & (solved * variances > TOLERANCE), bounded & (solved < -TOLERANCE))
        mistakes = tl.sum(wrong.to(tl.int32))
        patience = tl.where(mistakes < fewest, PATIENCE, patience - 1)
        fewest = tl.minimum(fewest, mistakes)
        is_last = cell == tl.max(tl.where(wrong, cell, -1))
        pinned = pinned ^ (wrong & ((patience >= 0) | is_last))
        rounds_left = tl.where(mistakes == 0, 0, rounds_left - 1)
    tl.store(guesses + here, pinned, real)


def search(arguments: Arguments, outputs: Outputs) -> None:
    pinned = outputs.pinned.copy_(first_guess(arguments))
    problems, size = pinned.shape
    block = max(8, triton.next_power_of_2(size))
    warps = min(16, max(1, block**2 // 128))
    search_kernel[(problems,)](pointers(arguments), pinned, size, len(arguments.covariances), block, num_warps=warps)
