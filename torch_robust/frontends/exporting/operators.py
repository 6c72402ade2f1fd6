"""ONNX forms of operators that have none, or whose usual ones are too rough for work in the log domain.

ONNX Runtime's sigmoid is zero below -18, and the exporter builds logarithms of sums from plain exponentials.
The parameters bear ATen's names, since torch 2.9 and 2.10 silently pass over a form whose names differ.
"""

import sys
from collections.abc import Callable
from typing import Any, cast

import torch
from onnxscript import FLOAT, opset18

OPSET = 18
op: Any = opset18  # Its own types cannot describe a traced graph.


def _log_sigmoid(self: FLOAT) -> Any:
    return op.Neg(op.Softplus(op.Neg(self)))


def _sigmoid(self: FLOAT) -> Any:
    return op.Exp(_log_sigmoid(self))


def _logaddexp(self: FLOAT, other: FLOAT) -> Any:
    return op.Add(op.Max(self, other), op.Softplus(op.Neg(op.Abs(op.Sub(self, other)))))


def _short_logaddexp(self: FLOAT, other: FLOAT) -> Any:
    return op.Add(other, op.Softplus(op.Sub(self, other)))


def _lerp(self: FLOAT, end: FLOAT, weight: FLOAT) -> Any:
    return op.Add(self, op.Mul(weight, op.Sub(end, self)))


def _solve(A: FLOAT, B: FLOAT, left: bool = True, check_errors: bool = False) -> Any:
    """Gauss-Jordan elimination of one positive definite matrix. Ours are constants, so only the result is stored."""
    size = cast(Any, A).shape[0]
    both = op.Concat(A, B, axis=1)
    for index, unit in enumerate(torch.eye(size).tolist()):
        place = op.Constant(value_ints=[index])
        row = op.Gather(both, place, axis=0)
        row = op.Div(row, op.Gather(row, place, axis=1))
        factors = op.Sub(op.Gather(both, place, axis=1), op.Unsqueeze(op.Constant(value_floats=unit), [1]))
        both = op.Sub(both, op.Mul(factors, row))
    solution = op.Slice(both, [size], [sys.maxsize], [1])
    return solution, *(op.Identity(solution) for _ in range(3))  # Nothing reads torch's other results.


TRANSLATIONS: dict[Any, Callable[..., Any]] = {
    torch.ops.aten._linalg_solve_ex.default: _solve,
    torch.ops.aten.log_sigmoid.default: _log_sigmoid,
    torch.ops.aten.sigmoid.default: _sigmoid,
    torch.ops.aten.logaddexp.default: _logaddexp,
}

# A waveform's gain needs no logarithm of a tiny number, so a step takes the forms with the fewest nodes.
STEP_TRANSLATIONS: dict[Any, Callable[..., Any]] = {
    torch.ops.aten.log_sigmoid.default: _log_sigmoid,
    torch.ops.aten.logaddexp.default: _short_logaddexp,
    torch.ops.aten.lerp.Scalar: _lerp,
    torch.ops.aten.lerp.Tensor: _lerp,
}
