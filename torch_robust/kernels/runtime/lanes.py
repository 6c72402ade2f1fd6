"""SIMD vectors for Numba.

Auto-vectorisation gives up on short loops, possible aliasing and library calls. A vector is a tile that is always
``WIDTH`` numbers wide, and LLVM splits it into whatever registers the machine has.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features

from torch_robust.kernels.runtime.compiling import inline
from torch_robust.kernels.runtime.tile_type import TileType, broadcast, elementwise, intrinsic, reduction

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES  # type: ignore[attr-defined]
# Two registers of float32 are independent chains that hide each other's latency. Four would spill under AVX2.
WIDTH = 32 if "+avx512f" in _FEATURES else 16

Vector = Any  # Exists only inside compiled code.
Array = Any
_INTEGERS = ir.VectorType(ir.IntType(32), WIDTH)


@intrinsic
def stay_apart(_: Any) -> Any:
    """Forbid inlining the function that calls this, so that its loops have all the registers and compile once."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.none(), generate


def _vector_type(array: Any) -> TileType:
    return TileType(array.dtype, WIDTH, 1)


def _constant(kind: Any, value: float) -> Any:
    return ir.Constant(kind, [value] * WIDTH)


@intrinsic
def where_greater(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """``then`` where ``left > right``, else ``otherwise``; NaN compares false."""

    def emit(builder: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", a, b), yes, no)

    return elementwise(emit, left, right, then, otherwise)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@intrinsic
def maximum(_: Any, left: Any, right: Any) -> Any:
    """NaN in ``right`` comes through."""
    return elementwise(_larger, left, right)


@intrinsic
def minimum(_: Any, left: Any, right: Any) -> Any:
    return elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b), left, right)


@intrinsic
def negative_magnitude(_: Any, value: Any) -> Any:
    """``-|value|`` of float32, in one instruction."""

    def emit(builder: Any, x: Any) -> Any:
        return builder.bitcast(builder.or_(builder.bitcast(x, _INTEGERS), _constant(_INTEGERS, -(1 << 31))), x.type)

    return elementwise(emit, value)


@intrinsic
def splat(_: Any, value: Any, like: Any) -> Any:
    """A scalar in every lane, in the precision of the array ``like``."""
    result = _vector_type(like)
    return result(value, like), lambda context, builder, _, args: broadcast(context, builder, args[0], value, result)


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
    return builder.bitcast(pointer, context.get_value_type(_vector_type(kind)).as_pointer())


def _addresses_a_vector(array: Any, index: Any) -> bool:
    axes = len(index) if isinstance(index, types.BaseTuple) else 1
    return array.layout == "C" and array.ndim == axes + 1


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """``array[index]`` of a contiguous array whose last axis is ``WIDTH`` long."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(_address(context, builder, signature, values), align=4, typ=vector)

    return (_vector_type(array)(array, index), generate) if _addresses_a_vector(array, index) else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = broadcast(context, builder, values[2], value, _vector_type(array))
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


total = reduction(ir.IRBuilder.fadd)
largest = reduction(_larger)


@intrinsic
def _scale_by_power_of_two(_: Any, value: Any, shifted_power: Any) -> Any:
    """``value * 2**n``, where the low bits of the float32 ``shifted_power`` hold the integer n."""

    def emit(builder: Any, x: Any, power: Any) -> Any:
        exponent = builder.shl(builder.bitcast(power, _INTEGERS), _constant(_INTEGERS, 23))
        return builder.bitcast(builder.add(builder.bitcast(x, _INTEGERS), exponent), x.type)

    return elementwise(emit, value, shifted_power)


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
