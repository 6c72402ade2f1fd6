"""The primitives of tiled kernels in Triton. ``tiles_cpu`` explains each, and ``tiled`` the whole.

Every value has the shape ``(lanes, rows, columns)``, and ``like`` is a matrix of zeros.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torch_robust.kernels.runtime.cuda import entry_point
from torch_robust.kernels.runtime.tiled import Tile, translated

_MOST_WORKERS = 512  # About four for each multiprocessor. Each has scratch memory of its own.
_MOST_WARPS = 8
_SMALL = 8  # Only matrices up to this size are multiplied with each other.


@triton.jit
def _pointers(array: "Tile", index: "Tile", LANES: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr) -> "Tile":
    start = (index + tl.zeros((LANES, 1, 1), tl.int64)) * (ROWS * COLUMNS)
    return array + start + tl.arange(0, ROWS)[None, :, None] * COLUMNS + tl.arange(0, COLUMNS)[None, None, :]


@triton.jit
def number(array: "Tile", index: "Tile", like: "Tile") -> "Tile":
    return tl.load(_pointers(array, index, like.shape[0], 1, 1))


@triton.jit
def column(array: "Tile", index: "Tile", like: "Tile") -> "Tile":
    return tl.load(_pointers(array, index, like.shape[0], like.shape[1], 1))


@triton.jit
def matrix(array: "Tile", index: "Tile", like: "Tile") -> "Tile":
    return tl.load(_pointers(array, index, like.shape[0], like.shape[1], like.shape[2]))


@triton.jit
def whole(array: "Tile", index: "Tile") -> "Tile":
    return tl.load(array + index)


@triton.jit
def put(array: "Tile", index: "Tile", value: "Tile") -> "Tile":
    tl.debug_barrier()  # Other threads may still want the old value, and will then want the new one.
    tl.store(_pointers(array, index, value.shape[0], value.shape[1], value.shape[2]), value)
    tl.debug_barrier()


@triton.jit
def add(array: "Tile", index: "Tile", value: "Tile") -> "Tile":
    put(array, index, value + tl.load(_pointers(array, index, value.shape[0], value.shape[1], value.shape[2])))


@triton.jit
def zero(value: "Tile") -> "Tile":
    return tl.full(value.shape, 0, value.dtype)


@triton.jit
def leading(count: "Tile", like: "Tile") -> "Tile":
    before = tl.arange(0, like.shape[1])[None, :, None] < count
    return before.to(like.dtype) + tl.full((like.shape[0], 1, 1), 0, like.dtype)


@triton.jit
def identity(like: "Tile") -> "Tile":
    indices = tl.arange(0, like.shape[1])
    return like + (indices[None, :, None] == indices[None, None, :]).to(like.dtype)


@triton.jit
def transposed(tile: "Tile") -> "Tile":
    return tl.permute(tile, (0, 2, 1))


@triton.jit
def _shifted(tile: "Tile", BY: tl.constexpr) -> "Tile":
    source = tl.arange(0, tile.shape[1])[None, :, None] - BY + tl.zeros(tile.shape, tl.int32)
    inside = (source >= 0) & (source < tile.shape[1])
    return tl.where(inside, tl.gather(tile, tl.where(inside, source, 0), 1), 0.0)


@triton.jit
def down(tile: "Tile") -> "Tile":
    return _shifted(tile, 1)


@triton.jit
def up(tile: "Tile") -> "Tile":
    return _shifted(tile, -1)


@triton.jit
def row_sums(tile: "Tile") -> "Tile":
    return tl.sum(tile, 2, keep_dims=True)


@triton.jit
def column_sums(tile: "Tile") -> "Tile":
    return tl.sum(tile, 1, keep_dims=True)


@triton.jit
def total(tile: "Tile") -> "Tile":
    return column_sums(row_sums(tile))


@triton.jit
def product(left: "Tile", right: "Tile") -> "Tile":
    return tl.sum(left[:, :, :, None] * right[:, None, :, :], 2)


@triton.jit
def where(condition: "Tile", chosen: "Tile", otherwise: "Tile") -> "Tile":
    return tl.where(condition, chosen, otherwise)


@triton.jit
def narrowed(value: "Tile", like: "Tile") -> "Tile":
    return value.to(like.dtype)


@triton.jit
def width(like: "Tile") -> "Tile":
    return tl.full((), like.shape[0], tl.int32)


@triton.jit
def lanes(first: "Tile", count: "Tile", like: "Tile") -> "Tile":
    return tl.minimum(first + tl.arange(0, like.shape[0])[:, None, None], count - 1)


@triton.jit
def lane_total(value: "Tile", first: "Tile", count: "Tile") -> "Tile":
    own = first + tl.arange(0, value.shape[0])[:, None, None] < count
    return tl.sum(tl.where(own, value, 0.0), 0, keep_dims=True)


@triton.jit
def any_lane(condition: "Tile") -> "Tile":
    return tl.max(condition.to(tl.int32)) > 0


@entry_point("first", "second", "third")
def tiled_kernel(
    sample: "Tile", first: "Tile", second: "Tile", third: "Tile", other_sizes: "Tile", arguments: "Tile",
    ENTRY: tl.constexpr, LANES: tl.constexpr, SIZE: tl.constexpr,
) -> "Tile":  # fmt: skip
    like = tl.zeros((LANES, SIZE, SIZE), sample.dtype.element_ty)
    sizes = first, second, third  # type: Tile
    for place in tl.static_range(len(other_sizes)):
        # A size of one arrives as a constant, which Triton 3.6 cannot join to a tuple.
        sizes += (tl.cast(other_sizes[place], tl.int32),)
    ENTRY(tl.program_id(0).to(tl.int64), tl.num_programs(0), like, sizes, *arguments)


@functools.cache
def _compiled(function: Callable[..., Any]) -> Any:
    return triton.jit(translated(function, {"tiles": sys.modules[__name__], "math": tl}, _compiled, tl.constexpr))


def workers(tasks: int) -> int:
    return min(tasks, _MOST_WORKERS)


def _lanes_and_warps(like: Tensor, wanted: int) -> tuple[int, int]:
    """Those that gave the fewest instructions for each step, without spilling many registers."""
    size = like.shape[-1]
    cells = size**2 * like.element_size() // 4 * (size // 2 if size <= _SMALL else 1)
    cells_per_warp = 128 if size <= _SMALL else 256 if wanted == 1 else 512
    lanes = min(triton.next_power_of_2(wanted), _MOST_WARPS * cells_per_warp // cells)
    lanes = max(lanes, 2 if size <= _SMALL else 1)  # With one, Triton's compiler fails on some small tiles.
    return lanes, min(_MOST_WARPS, max(1, lanes * cells // cells_per_warp))


def run(entry: Callable[..., None], workers: int, like: Tensor, lanes: int, *arguments: Any) -> None:
    lanes, warps = _lanes_and_warps(like, lanes)
    sizes, *others = arguments
    flat = like, *sizes[:3], sizes[3:], tuple(others)
    # With one stage, Triton moves no load ahead of the store that it depends on.
    tiled_kernel[(workers,)](*flat, _compiled(entry), lanes, like.shape[-1], num_warps=warps, num_stages=1)
