"""Work in slices, so that memory does not grow with the input."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_robust._utils.products import with_full_products
from torch_robust._utils.transforms import transformed

Result = TypeVar("Result", Tensor, tuple[Tensor, ...])

CHUNK_ELEMENTS = 1 << 19  # A few intermediates of this size stay in a CPU's cache.
ACCELERATOR_CHUNK_FACTOR = 96  # Accelerators need larger pieces, here of 200 MB, to hide their launch cost.


def recomputed(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function's intermediates are made anew in the backward pass, instead of being kept."""
    if not torch.is_grad_enabled() or transformed():  # torch.func cannot recompute.
        return function
    return functools.partial(checkpoint, with_full_products(function), use_reentrant=False, preserve_rng_state=False)


def in_chunks(function: Callable[..., Result], *inputs: Tensor, cost: int, dim: int = 0) -> Result:
    """Apply ``function`` to slices along ``dim`` and join the results.

    ``cost`` is the number of working elements for one index of that axis. Slices are recomputed in
    the backward pass, so neither direction holds more than one slice's intermediates.
    """
    if torch.compiler.is_compiling():  # A Python loop would recompile for every length.
        return function(*inputs)
    budget = CHUNK_ELEMENTS * (1 if inputs[0].is_cpu else ACCELERATOR_CHUNK_FACTOR)
    size = max(1, budget // max(1, cost))
    if inputs[0].shape[dim] <= size:
        return function(*inputs)
    *pieces, last = zip(*(tensor.split(size, dim) for tensor in inputs), strict=True)
    results = [recomputed(function)(*piece) for piece in pieces]
    # An accelerator is spared the last slice's second run, for no more memory than a single slice takes.
    results.append(recomputed(function)(*last) if inputs[0].is_cpu else function(*last))
    if isinstance(results[0], Tensor):
        return torch.cat(results, dim)  # type: ignore[return-value]
    return tuple(torch.cat(parts, dim) for parts in zip(*results, strict=True))  # type: ignore[return-value]


def is_plain_inference(tensors: Iterable[Tensor]) -> bool:
    """Whether no gradient flows from these, and no compiler or transform is tracing the call."""
    if torch.compiler.is_compiling() or transformed():
        return False
    return not torch.is_grad_enabled() or not any(tensor.requires_grad for tensor in tensors)


def in_blocks(compute: Callable[[int, int], Sequence[Tensor]], steps: int, block: int, context: int) -> list[Tensor]:
    """What ``compute(0, steps)`` gives, as ``(batch, steps, ...)``, if no step looks further than ``context``."""
    if steps <= block + 2 * context:
        return list(compute(0, steps))
    results: list[Tensor] = []
    for start in range(0, steps, block):
        first = max(0, start - context)
        parts = compute(first, min(steps, start + block + context))
        results = results or [part.new_empty(len(part), steps, *part.shape[2:]) for part in parts]
        for result, part in zip(results, parts, strict=True):
            result[:, start : start + block] = part[:, start - first : start - first + block]
    return results
