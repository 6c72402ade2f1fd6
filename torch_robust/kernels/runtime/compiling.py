"""Compiling with Numba, and telling the user why the first call waits."""

import functools
import logging
from collections.abc import Callable
from typing import Any

from numba import njit
from numba.core import event

from torch_robust._utils.fingerprint import source_digest

_jit: Any = functools.partial(njit, error_model="numpy", no_cfunc_wrapper=True)


class _Notice(event.Listener):
    """Speaks once for each op whose kernel is not in the cache."""

    def __init__(self) -> None:
        self.ops: dict[Any, str] = {}
        self.told: set[str] = set()

    def on_start(self, started: Any) -> None:
        op = self.ops.get(started.data["dispatcher"])
        if op and op not in self.told:
            self.told.add(op)
            logging.getLogger("torch_robust").warning("Compiling the %s kernel for this CPU; later runs reuse it", op)

    def on_end(self, ended: Any) -> None:
        pass


_notice = _Notice()
event.register("numba:compile", _notice)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile without the GIL. Numba caches beside the source, or else in the user's cache folder."""
    # Numba names its cache by this, and would itself notice only a change to the function's own file.
    function.__qualname__ += f"_{source_digest('kernels')[:12]}"
    try:
        compiled = _jit(function, nogil=True, cache=True, **options)
    except RuntimeError:  # Neither folder is writable.
        compiled = _jit(function, nogil=True, **options)
    _notice.ops[compiled] = function.__module__.rpartition(".")[0].rpartition(".")[2]
    return compiled


def lean_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that allocates nothing. It counts no references, so it compiles and runs faster."""
    return kernel(function, _nrt=False)


def inline(function: Callable[..., Any]) -> Any:
    """For a function that only compiled code calls. A wrapper for Python would take longer to compile than it does."""
    return _jit(function, no_cpython_wrapper=True, forceinline=True)


def subroutine(function: Callable[..., Any]) -> Any:
    """For a function that allocates nothing. Without reference counts a view of an array costs nothing either."""
    return _jit(function, no_cpython_wrapper=True, forceinline=False, _nrt=False)
