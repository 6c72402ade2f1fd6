"""A SIMD vector type for Numba.

Auto-vectorisation gives up on short loops, possible aliasing and library calls. A value of this
type is always ``WIDTH`` numbers wide, and LLVM splits it into whatever registers the machine has.
Scalars that meet a vector take its precision, so a Python literal never promotes float32.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.core.typing import templates
from numba.extending import lower_builtin, models, register_model

from torch_robust.kernels.runtime.compiling import inline

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES  # type: ignore[attr-defined]
# Two registers of float32 are independent chains that hide each other's latency. Four would spill under AVX2.
WIDTH = 32 if "+avx512f" in _FEATURES else 16

Vector = Any  # Exists only inside compiled code.
Array = Any
intrinsic: Any = extending.intrinsic  # Numba's own annotation counts the typing context among a call's arguments.


@intrinsic
def stay_apart(_: Any) -> Any:
    """Forbid inlining the function that calls this, so that its loops have all the registers and compile once."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.none(), generate


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), WIDTH))


_INTEGERS = ir.VectorType(ir.IntType(32), WIDTH)


def _constant(kind: Any, value: float) -> Any:
    return ir.Constant(kind, [value] * WIDTH)


def _broadcast(context: Any, builder: Any, value: Any, given: Any, wanted: Lanes) -> Any:
    if isinstance(given, Lanes):
        return value
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, given, wanted.dtype), ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, _constant(_INTEGERS, 0))


def _elementwise(emit: Callable[..., Any], *operands: Any) -> Any:
    """The signature and code of an operation on vectors and broadcast scalars."""
    kinds = {operand for operand in operands if isinstance(operand, Lanes)}
    if len(kinds) != 1:
        return None
    result = kinds.pop()

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_broadcast(context, builder, value, given, result) for value, given in pairs))

    return result(*operands), generate


def _define_operator(instruction: str, *symbols: Any) -> None:
    """Typed and lowered directly: ``overload`` would compile a function for each pair of operand types."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, instruction)(a, b, flags=["contract"])

    class Typing(templates.AbstractTemplate):
        def generic(self, operands: Any, keywords: Any) -> Any:
            found = _elementwise(emit, *operands)
            return found and found[0]

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _, generate = _elementwise(emit, *signature.args)
        return generate(context, builder, signature, values)

    for symbol in symbols:
        templates.infer_global(symbol)(type(instruction, (Typing,), {}))
        for operands in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            lower_builtin(symbol, *operands)(lower)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv, operator.itruediv)


@intrinsic
def where_greater(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """``then`` where ``left > right``, else ``otherwise``; NaN compares false."""

    def emit(builder: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", a, b), yes, no)

    return _elementwise(emit, left, right, then, otherwise)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@intrinsic
def maximum(_: Any, left: Any, right: Any) -> Any:
    """NaN in ``right`` comes through."""
    return _elementwise(_larger, left, right)


@intrinsic
def minimum(_: Any, left: Any, right: Any) -> Any:
    return _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b), left, right)


@intrinsic
def negative_magnitude(_: Any, value: Any) -> Any:
    """``-|value|`` of float32, in one instruction."""

    def emit(builder: Any, x: Any) -> Any:
        return builder.bitcast(builder.or_(builder.bitcast(x, _INTEGERS), _constant(_INTEGERS, -(1 << 31))), x.type)

    return _elementwise(emit, value)


@intrinsic
def splat(_: Any, value: Any, like: Any) -> Any:
    """A scalar in every lane, in the precision of the array ``like``."""
    result = Lanes(like.dtype)
    return result(value, like), lambda context, builder, _, args: _broadcast(context, builder, args[0], value, result)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, index_kind = signature.args[:2]
    if isinstance(index_kind, types.BaseTuple):
        pairs = list(zip(cgutils.unpack_tuple(builder, values[1]), signature.args[1], strict=True))
    else:
        pairs = [(values[1], index_kind)]
    index = [context.cast(builder, value, given, types.intp) for value, given in pairs] + [cgutils.intp_t(0)]
    array = context.make_array(kind)(context, builder, values[0])
    shape = [*cgutils.unpack_tuple(builder, array.shape)[:-1], cgutils.intp_t(WIDTH)]
    pointer = cgutils.get_item_pointer2(context, builder, array.data, shape, shape, "C", index)
    return builder.bitcast(pointer, context.get_value_type(Lanes(kind.dtype)).as_pointer())


def _addresses_a_vector(array: Any, index: Any) -> bool:
    axes = len(index) if isinstance(index, types.BaseTuple) else 1
    return array.layout == "C" and array.ndim == axes + 1


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """``array[index]`` of a contiguous array whose last axis is ``WIDTH`` long."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(_address(context, builder, signature, values), align=4, typ=vector)

    return (Lanes(array.dtype)(array, index), generate) if _addresses_a_vector(array, index) else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _broadcast(context, builder, values[2], value, Lanes(array.dtype))
        builder.store(vector, _address(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return (types.none(array, index, value), generate) if _addresses_a_vector(array, index) else None


def vectors(*shape: int, dtype: Any = np.float32) -> np.ndarray:
    """Zero vectors for a kernel to work in. They start on a cache line, so that no register straddles two."""
    size = math.prod(shape) * WIDTH
    memory = np.zeros(size + WIDTH, dtype)
    start = -memory.ctypes.data % 64 // memory.itemsize
    return memory[start : start + size].reshape(*shape, WIDTH)


@inline
def accumulate(array: Array, index: Any, value: Vector) -> None:
    store(array, index, load(array, index) + value)


def _define_reduction(combine: Callable[..., Any]) -> Any:
    @intrinsic
    def reduce(_: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            value = values[0]
            half = WIDTH // 2
            while half:
                picks = ir.VectorType(ir.IntType(32), half)
                low = builder.shuffle_vector(value, value, ir.Constant(picks, list(range(half))))
                high = builder.shuffle_vector(value, value, ir.Constant(picks, list(range(half, 2 * half))))
                value = combine(builder, low, high)
                half //= 2
            return builder.extract_element(value, ir.IntType(32)(0))

        return vector.dtype(vector), generate

    return reduce


total = _define_reduction(lambda builder, a, b: builder.fadd(a, b))
largest = _define_reduction(_larger)


@intrinsic
def _scale_by_power_of_two(_: Any, value: Any, shifted_power: Any) -> Any:
    """``value * 2**n``, where the low bits of the float32 ``shifted_power`` hold the integer n."""

    def emit(builder: Any, x: Any, power: Any) -> Any:
        exponent = builder.shl(builder.bitcast(power, _INTEGERS), _constant(_INTEGERS, 23))
        return builder.bitcast(builder.add(builder.bitcast(x, _INTEGERS), exponent), x.type)

    return _elementwise(emit, value, shifted_power)


@intrinsic
def split_exponent(_: Any, value: Any) -> Any:
    """A positive vector as ``mantissa * 2**exponent`` with the mantissa in [1, 2)."""
    size = value.dtype.bitwidth
    fraction, bias = (23, 127) if size == 32 else (52, 1023)
    integers = ir.VectorType(ir.IntType(size), WIDTH)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], integers)
        kind = values[0].type
        exponent = builder.sub(builder.lshr(bits, _constant(integers, fraction)), _constant(integers, bias))
        mantissa = builder.and_(bits, _constant(integers, (1 << fraction) - 1))
        mantissa = builder.or_(mantissa, _constant(integers, bias << fraction))
        parts = builder.bitcast(mantissa, kind), builder.sitofp(exponent, kind)
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(value, 2)(value), generate


LN2 = 0.6931471805599453
_ROUNDER = 12582912.0  # 1.5 * 2**23: adding it leaves the nearest integer in a float32's low bits.

# Minimax fits, by power of x: exp on [-ln 2 / 2, ln 2 / 2] and log1p on [0, 1].
_EXP = 1.0, 0.999999707, 0.499991493, 0.166676365, 0.0418979651, 0.00829030823
_LOG = (
    0.0, 0.999996424, -0.499874044, 0.331798249, -0.240730737, 0.167647813, -0.0953224365, 0.0360844828, -0.00645260241,
)  # fmt: skip


@inline
def exp_negative(x: Vector, lowest: float) -> Vector:
    """``exp(x)`` for float32 ``x <= 0``, to 3e-7. Stopping at ``lowest`` keeps slow denormals out of later products."""
    x = maximum(lowest, x)
    shifted = x * (1.0 / LN2) + _ROUNDER
    r = x - (shifted - _ROUNDER) * LN2
    series = _EXP[0] + r * (_EXP[1] + r * (_EXP[2] + r * (_EXP[3] + r * (_EXP[4] + r * _EXP[5]))))
    return _scale_by_power_of_two(series, shifted)


@inline
def log1p_unit(x: Vector) -> Vector:
    """``log(1 + x)`` for x in [0, 1], to 1e-7."""
    tail = _LOG[5] + x * (_LOG[6] + x * (_LOG[7] + x * _LOG[8]))
    return x * (_LOG[1] + x * (_LOG[2] + x * (_LOG[3] + x * (_LOG[4] + x * tail))))


@inline
def log_of_parts(mantissa: Vector, exponent: Vector) -> Vector:
    return log1p_unit(mantissa - 1.0) + exponent * LN2
