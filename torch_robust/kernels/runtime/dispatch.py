"""Choice of back end, and the retreat to the reference when a kernel fails."""

import importlib
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import torch
from torch import Tensor

from torch_robust._utils import checks

Result = TypeVar("Result")

BACKENDS = ("auto", "torch", "numba", "triton")
FASTEST = {"cpu": "numba", "cuda": "triton"}
_MODULES = {"numba": "cpu", "triton": "cuda"}

_broken: set[str] = set()


def wants_reference(backend: str, like: Tensor) -> bool:
    """Whether plain torch serves this request. A kernel that cannot serve it is refused."""
    checks.choice("backend", backend, BACKENDS)
    fits = like.dtype == torch.float32 and like.device.type in FASTEST
    if backend in ("auto", "torch"):
        return backend == "torch" or not fits
    if not fits or (backend == "numba" and like.device.type != "cpu"):
        place = "the CPU" if backend == "numba" else "CUDA"
        raise ValueError(
            f'backend="{backend}" needs float32 on {place}, got {like.dtype} on {like.device}; use backend="auto"'
        )
    return False


def launch(
    family: str,
    backend: str,
    like: Tensor,
    run: Callable[[ModuleType], Result],
    reference: Callable[[], Result],
) -> Result:
    """Call ``run`` with the kernel module. Under "auto", a failure warns once and ``reference`` takes over."""
    name = f"{family}.{_MODULES[FASTEST[like.device.type] if backend == 'auto' else backend]}"
    if backend == "auto" and name in _broken:
        return reference()
    try:
        return run(importlib.import_module(f"torch_robust.kernels.{name}"))
    except (MemoryError, torch.OutOfMemoryError):
        raise  # The kernel is sound, and the reference would need more memory still.
    except Exception as error:
        if backend != "auto":
            raise
        _broken.add(name)
        warnings.warn(
            f"the {name} kernel failed ({type(error).__name__}: {error}); using the slower torch reference",
            RuntimeWarning,
            stacklevel=2,
        )
    return reference()
