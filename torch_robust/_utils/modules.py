"""The base class of the public modules: what a cast to half precision means for them."""

import functools
import threading
from collections.abc import Callable
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from torch_robust._utils.exporting import portable
from torch_robust._utils.placeholders import RefillingModule
from torch_robust._utils.products import Function

_HALF = torch.float16, torch.bfloat16


class _Call(threading.local):
    inside = False
    """Whether a cast module is at work in this thread. Its parts then hand each other float32."""


_call = _Call()


def _cast_result(result: Any, dtype: torch.dtype, kept: tuple[str, ...]) -> Any:
    if isinstance(result, Tensor):
        return result.to(dtype) if result.is_floating_point() else result
    if not hasattr(result, "_fields"):
        return result
    fields = zip(result._fields, result, strict=True)
    return type(result)(*[value if name in kept else _cast_result(value, dtype, kept) for name, value in fields])


def _widened_input(value: Any) -> Any:
    return value.float() if isinstance(value, Tensor) and value.dtype in _HALF else value


def _in_float32(method: Function, narrow: bool) -> Function:
    @functools.wraps(method)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        module: Any = args[0] if args else next(value for value in kwargs.values() if isinstance(value, nn.Module))
        if module._result_dtype is None or _call.inside:
            return portable(method(*args, **kwargs))
        positional = [_widened_input(value) for value in args]
        named = {name: _widened_input(value) for name, value in kwargs.items()}
        _call.inside = True
        try:
            result = method(*positional, **named)
        finally:
            _call.inside = False
        return portable(_cast_result(result, module._result_dtype, module._float32_fields) if narrow else result)

    return cast(Function, wrapper)


def narrowed(method: Function) -> Function:
    """Makes a method answer as ``forward`` does, in the precision that the module was cast to."""
    return _in_float32(method, narrow=True)


def unrounded(method: Function) -> Function:
    """For a module's method or function that calls modules, and needs their results in float32 even after a cast."""
    return _in_float32(method, narrow=False)


def _built_in_float32(init: Callable[..., None]) -> Callable[..., None]:
    """Lightning and Transformers build a half-precision model by changing the default dtype."""

    @functools.wraps(init)
    def wrapper(self: nn.Module, *args: Any, **kwargs: Any) -> None:
        default = torch.get_default_dtype()
        if default not in _HALF:
            return init(self, *args, **kwargs)
        torch.set_default_dtype(torch.float32)
        try:
            init(self, *args, **kwargs)
        finally:
            torch.set_default_dtype(default)
        self.to(default)

    return wrapper


class Float32Module(RefillingModule):
    """A cast to half precision changes the dtype of the results, while all that the module holds stays float32.

    In bfloat16 a log power of 16 has steps of 0.125: no filterbank or prior survives that, and no optimiser's step
    would move a mean.
    """

    _result_dtype: torch.dtype | None = None
    _float32_fields: tuple[str, ...] = ("state",)
    """Of its results. Rounding would pile up in a state, and erase the differences between whole utterances' scores."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name, wrap in (("__init__", _built_in_float32), ("forward", narrowed)):
            if name in vars(cls):
                setattr(cls, name, wrap(vars(cls)[name]))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Every ``to``, ``half``, ``cuda`` and the like comes through here, from any parent."""
        first, second = (fn(torch.zeros(1, dtype=dtype, device="cpu")).dtype for dtype in _HALF)
        if first != second:  # The dtype is kept: no cast.
            return super()._apply(fn, recurse)

        def kept_wide(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return tensor.to(moved.device, torch.float32) if moved.dtype in _HALF else moved

        super()._apply(kept_wide, recurse)
        for module in self.modules() if recurse else [self]:
            if isinstance(module, Float32Module):
                module._result_dtype = first if first in _HALF else None
        return self
