"""Matrix products in full float32 precision, even where a training script has switched on TF32.

TF32 keeps 10 bits of each factor. An expanded square or a solve turns that into errors of whole nats.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

Function = TypeVar("Function", bound=Callable[..., Any])

_PRODUCTS = frozenset(
    [
        Tensor.__matmul__,
        Tensor.matmul,
        torch.matmul,
        torch.addmm,
        torch.einsum,
        torch.nn.functional.linear,
        torch.cholesky_solve,
        torch.linalg.cholesky_ex,
        torch.linalg.solve_ex,
        torch.linalg.solve_triangular,
    ]
)


def products_are_rounded() -> bool:
    on_cpu = torch.backends.mkldnn.matmul.fp32_precision  # type: ignore[attr-defined]
    settings = torch.backends.cuda.matmul.fp32_precision, on_cpu
    return "tf32" in settings or "bf16" in settings


# As torch.compiler.assume_constant_result marks it, without that slow import. The compiler watches the setting itself.
products_are_rounded._dynamo_marked_constant = True  # type: ignore[attr-defined]


def _narrowed(result: Any) -> Any:
    if isinstance(result, tuple):
        return type(result)([_narrowed(part) for part in result])
    return result.float() if result.dtype == torch.float64 else result


class _InFloat64(TorchFunctionMode):
    """No setting rounds float64, forward or backward, and a thread can choose it without changing another's."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        tensors = [value for value in args if isinstance(value, Tensor)] if function in _PRODUCTS else []
        if not tensors or any(tensor.dtype != torch.float32 or tensor.is_mps for tensor in tensors):
            return function(*args, **(kwargs or {}))
        wide = [value.double() if isinstance(value, Tensor) else value for value in args]
        return _narrowed(function(*wide, **(kwargs or {})))


def with_full_products(function: Function) -> Function:
    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if not products_are_rounded():
            return function(*args, **kwargs)
        with _InFloat64():
            return function(*args, **kwargs)

    return cast(Function, wrapper)
