"""Matrix products in full float32 precision, even where a training script has switched on TF32.

TF32 keeps 10 bits of each factor. An expanded square or a solve turns that into errors of whole nats. The setting
belongs to the whole process and also governs the backward pass, so it is worked around and never changed.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch._C._functorch import is_legacy_batchedtensor
from torch.overrides import TorchFunctionMode

from torch_robust._utils.exporting import exporting
from torch_robust._utils.transforms import transformed

Function = TypeVar("Function", bound=Callable[..., Any])

_PRODUCTS = frozenset([Tensor.__matmul__, Tensor.matmul, torch.matmul])
_SOLVERS = frozenset([torch.linalg.cholesky_ex, torch.linalg.solve_ex, torch.linalg.solve_triangular])
_DROPPED = 1 << 13  # TF32 lacks the last 13 bits of a float32.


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


def _truncated(values: Tensor) -> Tensor:
    return (values.view(torch.int32) & -_DROPPED).view(torch.float32)


def _split(factor: Tensor) -> tuple[Tensor, Tensor]:
    """Two TF32 numbers that add up to it. The first is rounded as a float: adding to its bits would lose a NaN."""
    high = _truncated(factor + (factor - _truncated(factor)))
    return high, _truncated(factor - high)


def _is_fast_in_float64(tensor: Tensor) -> bool:
    """Most GPUs outside data centres are 32 to 64 times slower at it."""
    return tensor.is_cpu


def _can_split(tensor: Tensor) -> bool:
    """Transforms and exporters cannot all look at a float's bits, so they get float64."""
    if transformed() or exporting():
        return False
    return torch.compiler.is_compiling() or not (torch.jit.is_tracing() or is_legacy_batchedtensor(tensor))


def _split_product(left: Tensor, right: Tensor) -> Tensor:
    """Three rounded products that keep 21 bits. A vector needs no product, and is exact."""
    if left.shape[-1] == 1:
        return left * right
    if left.shape[-2] == 1:
        return (left.mT * right).sum(-2, keepdim=True)
    if right.shape[-1] == 1:
        return (left * right.mT).sum(-1, keepdim=True)
    left_high, left_low = _split(left)
    right_high, right_low = _split(right)
    product = torch.linalg.matmul  # Under this name, an enclosing mode does not split it again.
    return (product(left_low, right_high) + product(left_high, right_low)) + product(left_high, right_high)


def _wide_product(left: Tensor, right: Tensor) -> Tensor:
    return (left.double() @ right.double()).float()


class _SplitProduct(torch.autograd.Function):
    """Its gradients are split likewise."""

    @staticmethod
    def forward(left: Tensor, right: Tensor) -> Tensor:
        return _split_product(left, right)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        left, right = ctx.saved_tensors
        product: Any = _SplitProduct.apply if torch.is_grad_enabled() else _split_product
        if not _can_split(gradient):
            product = _wide_product
        d_left = product(gradient, right.mT).sum_to_size(left.shape) if ctx.needs_input_grad[0] else None
        d_right = product(left.mT, gradient).sum_to_size(right.shape) if ctx.needs_input_grad[1] else None
        return d_left, d_right


def _matmul(left: Tensor, right: Tensor) -> Tensor:
    if left.dim() == 1:
        return _matmul(left[None], right).squeeze(-2 if right.dim() > 1 else -1)
    if right.dim() == 1:
        return _matmul(left, right[:, None]).squeeze(-1)
    if right.dim() == 2 and left.dim() > 2:  # Or the gradient in the matrix would have a copy for each item.
        return _matmul(left.flatten(0, -2), right).view(*left.shape[:-1], right.shape[1])
    return _SplitProduct.apply(left, right)


class _Unrounded(TorchFunctionMode):
    """The solvers take float64 everywhere, since nothing else reaches into them. Their matrices are small."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is Tensor.unflatten:  # Under a mode, torch 2.11 cannot compile the method.
            function = torch.unflatten
        is_rounded = function in _PRODUCTS or function in _SOLVERS
        if not is_rounded or any(tensor.dtype != torch.float32 or tensor.is_mps for tensor in args):
            return function(*args, **(kwargs or {}))
        if function in _PRODUCTS and not _is_fast_in_float64(args[0]) and _can_split(args[0]):
            return _matmul(*args)
        return _narrowed(function(*[tensor.double() for tensor in args], **(kwargs or {})))


def with_full_products(function: Function) -> Function:
    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if not products_are_rounded():
            return function(*args, **kwargs)
        with _Unrounded():
            return function(*args, **kwargs)

    return cast(Function, wrapper)
