"""Helpers for the Triton kernels."""

import functools
import logging
import threading
from collections.abc import Callable
from typing import Any

import triton
from torch import Tensor

_PATIENCE_SECONDS = 1.0  # A kernel that is in Triton's cache on disk loads sooner.
_ALIGNMENT = 16


def entry_point(*varying: str) -> Callable[[Callable[..., Any]], Any]:
    """``triton.jit`` for a kernel that is launched. It names the integers that follow the batch's size and length.

    Triton compiles anew for an integer that is 1 or a multiple of 16, unless told not to. It cannot be told so for the
    members of a tuple, so these integers must be arguments of their own.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        kernel = triton.jit(function, do_not_specialize=varying)
        if hasattr(kernel, "_do_compile"):  # The interpreter has none.
            kernel._do_compile = _with_notice(kernel._do_compile)
            kernel.run = functools.partial(_run_fused, kernel)
        return kernel

    return decorate


def _run_fused(kernel: Any, *arguments: Any, **settings: Any) -> Any:
    """With multiply-adds, which Triton 3.9 wants to be asked for."""
    return triton.JITFunction.run(kernel, *arguments, enable_fp_fusion=True, **settings)


def _with_notice(compile_kernel: Callable[..., Any]) -> Callable[..., Any]:
    def compile_with_notice(*arguments: Any, **settings: Any) -> Any:
        message = "Compiling a kernel for this GPU; later runs reuse it"
        notice = threading.Timer(_PATIENCE_SECONDS, logging.getLogger("torch_robust").warning, [message])
        notice.start()
        try:
            return compile_kernel(*arguments, **settings)
        finally:
            notice.cancel()

    return compile_with_notice


def shared(function: Callable[..., Any]) -> Any:
    """Plain arithmetic as a Triton function. The interpreter runs it as it is, and would refuse to wrap it."""
    return function if triton.knobs.runtime.interpret else triton.jit(function)


def pointers(values: tuple) -> tuple[Tensor, ...]:
    """The tensors of a tuple, contiguous and aligned, since Triton compiles anew for one that is not.

    Outputs are so already, and stay the same tensors.
    """
    tensors = [value.contiguous() for value in values if isinstance(value, Tensor)]
    return tuple(tensor.clone() if tensor.data_ptr() % _ALIGNMENT else tensor for tensor in tensors)
