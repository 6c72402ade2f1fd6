"""The primitives of tiled kernels in Numba, which has one lane. See ``tiled``."""

import functools
import itertools
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from torch import Tensor

from torch_robust.kernels.runtime.compiling import inline, kernel, subroutine
from torch_robust.kernels.runtime.threads import share
from torch_robust.kernels.runtime.tile_type import TileType, broadcast, folded, intrinsic, picked, reduction
from torch_robust.kernels.runtime.tiled import Tile, translated


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, kind: TileType) -> Any:
    """Of the ``index``-th tile of this kind in a flat array."""
    start = context.make_array(array_type)(context, builder, array).data
    pointer = builder.gep(start, [builder.mul(index, index.type(kind.size))])
    return builder.bitcast(pointer, context.get_value_type(kind).as_pointer())


def _loader(is_matrix: bool) -> Any:
    @intrinsic
    def load(_: Any, array: Any, index: Any, like: Any) -> Any:
        kind = TileType(array.dtype, like.count, like.count if is_matrix else 1)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(_address(context, builder, array, values[0], values[1], kind), align=1)

        return kind(array, types.intp, like), generate

    return load


column = _loader(is_matrix=False)
"""``column(array, index, like)`` loads the ``index``-th column of a flat array; likewise ``matrix`` and ``number``."""
matrix = _loader(is_matrix=True)


@inline
def number(array: Tile, index: Tile, like: Tile) -> Tile:
    return array[index]


@inline
def whole(array: Tile, index: Tile) -> Tile:
    """Load a size, which is the same for all lanes."""
    return array[index]


def _writer(adds: bool) -> Any:
    @intrinsic
    def write(_: Any, array: Any, index: Any, value: Any) -> Any:
        kind = value if isinstance(value, TileType) else TileType(array.dtype, 1, 1)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointer = _address(context, builder, array, values[0], values[1], kind)
            tile = broadcast(context, builder, values[2], value, kind)
            builder.store(builder.fadd(builder.load(pointer, align=1), tile) if adds else tile, pointer, align=1)

        return types.void(array, types.intp, value), generate

    return write


put = _writer(adds=False)
"""``put(array, index, value)`` stores a number, column or matrix; ``add`` adds it to the one that is there."""
add = _writer(adds=True)


@intrinsic
def zero(_: Any, value: Any) -> Any:
    """Of the value's shape and precision."""
    return value(value), lambda context, builder, signature, values: ir.Constant(values[0].type, None)


@intrinsic
def leading(_: Any, count: Any, like: Any) -> Any:
    """The column whose first ``count`` entries are one."""
    kind = TileType(like.dtype, like.count, 1)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(kind)
        indices = ir.Constant(vector, [float(place) for place in range(kind.size)])
        before = builder.fcmp_ordered("<", indices, broadcast(context, builder, values[0], count, kind))
        return builder.uitofp(before, vector)

    return kind(count, like), generate


@intrinsic
def identity(_: Any, like: Any) -> Any:
    kind = TileType(like.dtype, like.count, like.count)
    cells = np.eye(like.count).ravel().tolist()
    return kind(like), lambda context, builder, signature, values: ir.Constant(context.get_value_type(kind), cells)


@intrinsic
def transposed(_: Any, tile: Any) -> Any:
    indices = np.arange(tile.size).reshape(tile.rows, tile.columns).T.ravel().tolist()
    result = TileType(tile.dtype, tile.columns, tile.rows)
    return result(tile), lambda context, builder, signature, values: picked(builder, values[0], indices)


def _shifter(rows: int) -> Any:
    @intrinsic
    def shift(_: Any, tile: Any) -> Any:
        sources = (place - rows * tile.columns for place in range(tile.size))
        indices = [source if 0 <= source < tile.size else tile.size for source in sources]
        return tile(tile), lambda context, builder, signature, values: picked(builder, values[0], indices)

    return shift


down = _shifter(1)
"""Every row moves down by one, and zeros come in; ``up`` is the reverse."""
up = _shifter(-1)


@intrinsic
def row_sums(_: Any, tile: Any) -> Any:
    """A column."""
    result = TileType(tile.dtype, tile.rows, 1)
    return result(tile), lambda context, builder, _, values: folded(builder, values[0], result.size, neighbours=True)


@intrinsic
def column_sums(_: Any, tile: Any) -> Any:
    """A row."""
    result = TileType(tile.dtype, 1, tile.columns)
    return result(tile), lambda context, builder, signature, values: folded(builder, values[0], result.size)


total = reduction(ir.IRBuilder.fadd)
"""A number."""


@intrinsic
def product(_: Any, left: Any, right: Any) -> Any:
    """Of two matrices."""
    size = left.rows
    cells = list(itertools.product(range(size), repeat=2))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        terms = []
        for inner in range(size):
            from_left = picked(builder, values[0], (row * size + inner for row, _ in cells))
            from_right = picked(builder, values[1], (inner * size + column for _, column in cells))
            terms.append(builder.fmul(from_left, from_right, flags=("contract",)))
        return functools.reduce(functools.partial(builder.fadd, flags=("contract",)), terms)

    return left(left, right), generate


@inline
def where(condition: Tile, chosen: Tile, otherwise: Tile) -> Tile:
    """The condition is on numbers."""
    return chosen if condition else otherwise


@inline
def narrowed(value: Tile, like: Tile) -> Tile:
    """A number in the tiles' precision. Here a number that meets a tile takes it anyway."""
    return value


@inline
def width(like: Tile) -> Tile:
    return 1


@inline
def lanes(first: Tile, count: Tile, like: Tile) -> Tile:
    """Each lane's index, from ``first`` on. Lanes past ``count`` repeat the last."""
    return first


@inline
def lane_total(value: Tile, first: Tile, count: Tile) -> Tile:
    """The sum of a number over the lanes that are no repeats."""
    return value


@inline
def any_lane(condition: Tile) -> Tile:
    return condition


def _translated(function: Callable[..., Any]) -> Any:
    return translated(function, {"tiles": sys.modules[__name__], "math": math}, _helper, lambda value: value)


@functools.cache
def _helper(function: Callable[..., Any]) -> Any:
    return subroutine(_translated(function))


@functools.cache
def _entry(function: Callable[..., None]) -> Any:
    return kernel(_translated(function))


def _flat(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(_flat(part) for part in value)
    return value.detach().view(-1).numpy() if isinstance(value, Tensor) else value


def workers(tasks: int) -> int:
    return min(tasks, torch.get_num_threads())


def run(entry: Callable[..., None], workers: int, like: Tensor, lanes: int, *arguments: Any) -> None:
    marker = tuple(like.new_zeros(like.shape[-1]).numpy())  # A tuple's length is part of its type.
    compiled = _entry(entry)
    arrays = _flat(arguments)

    def work(part: np.ndarray) -> None:
        for worker in part.tolist():
            compiled(worker, workers, marker, *arrays)

    share(work, np.arange(workers), like.numel() * lanes * 100)
