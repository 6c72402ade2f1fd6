"""Helpers for the Triton kernels."""

from collections.abc import Callable
from typing import Any

import triton
from torch import Tensor


def shared(function: Callable[..., Any]) -> Any:
    """Plain arithmetic as a Triton function. The interpreter runs it as it is, and would refuse to wrap it."""
    return function if triton.knobs.runtime.interpret else triton.jit(function)


def pointers(values: tuple) -> tuple[Tensor, ...]:
    """The tensors of a tuple, contiguous. Outputs are so already, and stay the same tensors."""
    return tuple(value.contiguous() for value in values if isinstance(value, Tensor))
