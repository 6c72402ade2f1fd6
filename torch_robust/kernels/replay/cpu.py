"""The kernel that runs a recorded program. Its operations work on whole vectors, so they may run past an end."""

from numba import uint32

from torch_robust.kernels.runtime import lanes
from torch_robust.kernels.runtime.compiling import inline, lean_kernel
from torch_robust.kernels.runtime.lanes import WIDTH, Array, Vector, load, splat, store

COPY, PRODUCT, ADD, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM, MINIMUM, GREATER, KEEP, EXP, LOG = range(12)
ROWS = 4
"""Of a matrix product, at a time."""
_WIDEST_EXPONENT = 87.0
_LEAST_BY_VECTOR = 8


@inline
def _combined(code: int, a: Vector, b: Vector) -> Vector:
    if code == ADD:
        return a + b
    if code == SUBTRACT:
        return a - b
    if code == MULTIPLY:
        return a * b
    if code == DIVIDE:
        return a / b
    if code == MAXIMUM:
        return lanes.maximum(a, b)
    if code == MINIMUM:
        return lanes.minimum(a, b)
    if code == GREATER:
        return lanes.where_greater(a, b, 1.0, 0.0)
    if code == KEEP:
        return lanes.where_greater(a, 0.0, b, 0.0)
    if code == EXP:
        return lanes.exp_negative(lanes.minimum(_WIDEST_EXPONENT, a), -_WIDEST_EXPONENT)
    return lanes.log_of_parts(*lanes.split_exponent(a))


@inline
def _product(out: Array, left: Array, right: Array, rows: int, depth: int, panels: int) -> None:
    """``right`` is ``(panels, depth, WIDTH)``, and ``out`` is ``(rows, panels, WIDTH)``."""
    for panel in range(panels):
        for row in range(0, rows, ROWS):
            first = second = third = fourth = splat(0.0, out)
            for step in range(depth):
                weights = load(right, panel * depth + step)
                first += weights * left[row * depth + step, 0]
                if rows > 1:
                    second += weights * left[(row + 1) * depth + step, 0]
                    third += weights * left[(row + 2) * depth + step, 0]
                    fourth += weights * left[(row + 3) * depth + step, 0]
            for offset, total in enumerate((first, second, third, fourth)):
                store(out, (row + offset) * panels + panel, total)


@lean_kernel
def replay(program: Array, memory: Array) -> None:
    """``memory`` is ``(size, 1)``. A row of ``program`` has a code, the places of a result and two operands, a count
    and each operand's step. A copy counts elements and the others vectors, but a product has its three sizes there.
    """
    for row in program:
        code = row[0]
        count = row[4]
        a_step = row[5]
        b_step = row[6]
        if code == COPY and (a_step != 1 or count < _LEAST_BY_VECTOR):
            for index in range(count):  # Unsigned indices are not checked for a sign.
                memory[uint32(row[1] + index), 0] = memory[uint32(row[2] + index * a_step), 0]
            continue
        out = memory[row[1] :]
        a = memory[row[2] :]
        b = memory[row[3] :]
        if code == COPY:
            for index in range(-(-count // WIDTH)):
                store(out, index, load(a, index))
        elif code == PRODUCT:
            _product(out, a, b, count, a_step, b_step)
        else:
            for index in range(count):
                store(out, index, _combined(code, load(a, index * a_step), load(b, index * b_step)))
