"""A small matrix as a Numba value: one LLVM vector, row by row, which needs no allocation.

``+ - * /`` broadcast. Scalars that meet a tile take its precision, so a Python literal never promotes float32.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core.typing import templates
from numba.extending import lower_builtin, models, register_model

intrinsic: Any = extending.intrinsic  # Numba's own annotation counts the typing context among a call's arguments.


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
        empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
        value = builder.insert_element(empty, context.cast(builder, value, given, wanted.dtype), ir.IntType(32)(0))
        given = TileType(wanted.dtype, 1, 1)
    if given == wanted:
        return value
    cells = (divmod(place, wanted.columns) for place in range(wanted.size))
    return picked(builder, value, (row % given.rows * given.columns + column % given.columns for row, column in cells))


def elementwise(emit: Callable[..., Any], *operands: Any) -> Any:
    """The signature and code of an operation on scalars and on tiles of one precision."""
    kinds = [operand for operand in operands if isinstance(operand, TileType)]
    if len({kind.dtype for kind in kinds}) != 1:
        return None
    result = TileType(kinds[0].dtype, max(kind.rows for kind in kinds), max(kind.columns for kind in kinds))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(broadcast(context, builder, value, given, result) for value, given in pairs))

    return result(*operands), generate


def _define_operator(instruction: str, *symbols: Any) -> None:
    """Typed and lowered directly: ``overload`` would compile a function for each pair of operand types."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, instruction)(a, b, flags=["contract"])

    class Typing(templates.AbstractTemplate):
        def generic(self, operands: Any, keywords: Any) -> Any:
            found = elementwise(emit, *operands)
            return found and found[0]

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _, generate = elementwise(emit, *signature.args)
        return generate(context, builder, signature, values)

    for symbol in symbols:
        templates.infer_global(symbol)(type(instruction, (Typing,), {}))
        for operands in ((TileType, TileType), (TileType, types.Number), (types.Number, TileType)):
            lower_builtin(symbol, *operands)(lower)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv, operator.itruediv)


def folded(builder: Any, vector: Any, size: int, combine: Any = ir.IRBuilder.fadd, neighbours: bool = False) -> Any:
    """Halve a vector until it has ``size`` elements, by combining its two halves or else neighbours."""
    while (count := vector.type.count) > size:
        parts = (
            (range(0, count, 2), range(1, count, 2)) if neighbours else (range(count // 2), range(count // 2, count))
        )
        vector = combine(builder, *(picked(builder, vector, part) for part in parts))
    return vector


def reduction(combine: Callable[..., Any]) -> Any:
    """A function from a tile to a number."""

    @intrinsic
    def reduce(_: Any, tile: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.extract_element(folded(builder, values[0], 1, combine), ir.IntType(32)(0))

        return tile.dtype(tile), generate

    return reduce
