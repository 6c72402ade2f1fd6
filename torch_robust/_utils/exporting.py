"""What a module does differently under ``torch.export``, so that its program runs without this package."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch.utils import _pytree as pytree


def exporting() -> bool:
    """Older versions of torch also answer yes under ``torch.compile``, hence the first test."""
    return not torch.compiler.is_dynamo_compiling() and torch.compiler.is_exporting()


def exporting_to_onnx() -> bool:
    return exporting() and torch.onnx.is_in_onnx_export()


def larger(size: int, other: int) -> Any:
    """``max`` would tie an exported program to its example, and torch 2.9 cannot compile ``sym_max`` of fixed sizes."""
    return torch.sym_max(size, other) if exporting() else max(size, other)


def scan(step: Callable[[Any, Any], tuple[Any, Any]], start: Any, items: Any) -> Any:
    """The stacked results of ``state, result = step(state, item)``, as one operator that serves any length."""
    from torch._higher_order_ops.scan import scan  # Not public yet, and a slow import.

    with torch.no_grad():
        return scan(step, start, items)[1]


@functools.cache
def _saved_as_tuple(kind: Any) -> Any:
    """A twin of a named tuple that torch writes to a file as a plain tuple. It has no public way to ask for that."""
    twin: Any = type(kind.__name__, (kind,), {"_asdict": None})  # Without this method, torch takes it for a new type.
    pytree.register_pytree_node(
        twin,
        lambda result: (list(result), None),
        lambda values, _: twin(*values),
        flatten_with_keys_fn=lambda result: ([(pytree.SequenceKey(i), item) for i, item in enumerate(result)], None),
        serialized_type_name=f"{kind.__module__}.{kind.__name__}",
    )
    pytree.SUPPORTED_SERIALIZED_TYPES[twin] = pytree.SUPPORTED_SERIALIZED_TYPES[tuple]
    return twin


def portable(result: Any) -> Any:
    """``result``, with its field names, in a form that a saved program can return where this package is missing."""
    if not exporting() or getattr(result, "_asdict", None) is None:
        return result
    kind: Any = type(result)
    return _saved_as_tuple(kind)(*(portable(part) for part in result))


def allow_as_input(kind: Any) -> None:
    """Lets a program that takes this named tuple be saved."""
    pytree._register_namedtuple(kind, serialized_type_name=f"torch_robust.{kind.__name__}")
    torch.serialization.add_safe_globals([kind])  # The file keeps its example inputs.
