"""Kernels on small matrices, written once for both Numba and Triton.

Such a kernel is a plain function in a file named ``tiled*.py``. It reaches memory and arithmetic through ``tiles``,
which becomes ``tiles_cpu`` or ``tiles_cuda`` when the function is compiled; the first explains each primitive.
On a GPU, ``math`` likewise becomes Triton's language, for its ``exp``, ``log`` and ``sqrt``.

- Values are numbers, columns ``(N, 1)``, rows ``(1, N)`` and matrices ``(N, N)``. ``+ - *`` broadcast them, so a column
  times a row is their outer product. N is a power of two, and arrays are padded to it with zeros.
- On a GPU several lanes run the same code on different indices. A loop over states is therefore written
  ``for first in range(0, count, tiles.width(like))``, with ``state = tiles.lanes(first, count, like)``, and only sizes
  and settings may decide an ``if``.
- An entry point is ``function(worker, workers, like, sizes, *arguments)``, and takes every ``workers``-th task.
  ``like`` carries N and the precision. Only the first three ``sizes`` may follow the batch's size and length.

This entry point takes the outer product of each of some vectors with itself:

    def outer_products(worker, workers, like, sizes, vectors, products):
        count, _, _ = sizes
        for task in range(worker, count, workers):
            vector = tiles.column(vectors, task, like)
            tiles.put(products, task, vector * tiles.transposed(vector))

Both compilers look a function's global names up when they compile it. So ``translated`` gives each the same code with
globals of its own: ``tiles``, and the helpers that the code calls, translated likewise. No instruction is changed.
"""

import dis
import types
from collections.abc import Callable, Iterable
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

tiles: Any = None
Tile = Any  # Or an array, an index or a tuple of them. Quoted in kernels, because Triton would look a bare name up.


class Runner(Protocol):
    """``tiles_cpu`` or ``tiles_cuda``."""

    def workers(self, tasks: int) -> int: ...

    def run(self, entry: Callable[..., None], workers: int, like: Tensor, lanes: int, *arguments: Any) -> None:
        """``like`` has the precision, and N as its last size. ``lanes`` is the most that are of use."""


def tile_size(size: int) -> int:
    return max(2, 1 << (size - 1).bit_length())


def as_columns(vectors: Tensor, size: int) -> Tensor:
    """A padded, contiguous copy."""
    return pad(vectors, (0, size - vectors.shape[-1])).contiguous()


def as_matrices(matrices: Tensor, size: int) -> Tensor:
    """A padded, contiguous copy."""
    return pad(matrices, (0, size - matrices.shape[-1], 0, size - matrices.shape[-2])).contiguous()


def as_gaussians(log_weights: Tensor, means: Tensor, covariances: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """Padded, contiguous copies, with the covariances made symmetric."""
    copied = log_weights.clone(memory_format=torch.contiguous_format)
    return copied, as_columns(means, size), as_matrices((covariances + covariances.mT) / 2, size)


def zero_gaussians(like: Tensor, *shape: int) -> tuple[Tensor, Tensor, Tensor]:
    size = like.shape[-1]
    return like.new_zeros(shape, dtype=torch.float64), like.new_zeros(*shape, size), like.new_zeros(*shape, size, size)


def copy_unpadded(targets: Iterable[Tensor], padded: Iterable[Tensor]) -> None:
    for target, source in zip(targets, padded, strict=True):
        target.copy_(source[tuple(slice(size) for size in target.shape)])


def translated(
    function: Any, primitives: dict[str, Any], compile_helper: Callable[[Any], Any], constant: Callable[[Any], Any]
) -> Any:
    """A copy of ``function`` that sees one back end's ``primitives``, and compiled copies of the helpers it calls."""
    scope = {"__name__": function.__module__, **primitives}
    for name in {step.argval for step in dis.get_instructions(function) if step.opname == "LOAD_GLOBAL"}:
        value = function.__globals__.get(name)
        if isinstance(value, types.FunctionType):
            scope[name] = compile_helper(value)
        elif isinstance(value, int | float):
            scope[name] = constant(value)
    return types.FunctionType(function.__code__, scope, function.__name__)
