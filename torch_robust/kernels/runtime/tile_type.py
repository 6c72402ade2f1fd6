"""A small matrix as a Numba value: one LLVM vector, row by row, which needs no allocation."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import models, overload, register_model

from torch_robust.kernels.runtime.lanes import intrinsic


class TileType(types.Type):
    def __init__(self, dtype: Any, rows: int, columns: int) -> None:
        self.dtype = dtype
        self.rows = rows
        self.columns = columns
        self.size = rows * columns
        super().__init__(name=f"Tile({dtype}, {rows}, {columns})")


@register_model(TileType)
class _TileModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: TileType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.size))


def picked(builder: Any, vector: Any, indices: Any) -> Any:
    """The elements at ``indices``; those past the vector's end are zero."""
    indices = list(indices)
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(indices)), indices)
    return builder.shuffle_vector(vector, ir.Constant(vector.type, None), mask)


def broadcast(context: Any, builder: Any, value: Any, given: Any, wanted: TileType) -> Any:
    if not isinstance(given, TileType):
        given_number = context.cast(builder, value, given, wanted.dtype)
        given = TileType(wanted.dtype, 1, 1)
        value = builder.insert_element(
            ir.Constant(context.get_value_type(given), None), given_number, ir.IntType(32)(0)
        )
    cells = (divmod(place, wanted.columns) for place in range(wanted.size))
    return picked(builder, value, (row % given.rows * given.columns + column % given.columns for row, column in cells))


def address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, kind: TileType) -> Any:
    """Of the ``index``-th tile of this kind in a flat array."""
    start = context.make_array(array_type)(context, builder, array).data
    pointer = builder.gep(start, [builder.mul(index, index.type(kind.size))])
    return builder.bitcast(pointer, context.get_value_type(kind).as_pointer())


def _define_operator(instruction: str, *symbols: Any) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        kinds = [kind for kind in (left, right) if isinstance(kind, TileType)]
        result = TileType(kinds[0].dtype, max(kind.rows for kind in kinds), max(kind.columns for kind in kinds))

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            operands = [broadcast(context, builder, value, kind, result) for value, kind in pairs]
            return getattr(builder, instruction)(*operands, flags=("contract",))

        return result(left, right), generate

    def select(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if isinstance(left, TileType) or isinstance(right, TileType) else None

    for symbol in symbols:
        overload(symbol, jit_options={"forceinline": True})(select)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
