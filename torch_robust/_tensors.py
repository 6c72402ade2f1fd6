"""Padding, precision and chunking: what every module does around its mathematics."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.checkpoint import checkpoint

from torch_robust import _checks

Function = TypeVar("Function", bound=Callable[..., Any])

CHUNK_ELEMENTS = 1 << 19  # A few intermediates of this size stay in a CPU's cache.
ACCELERATOR_CHUNK_FACTOR = 32  # Accelerators need larger pieces to hide their launch cost.


def valid_steps(padded: Tensor, lengths: Tensor | None) -> Tensor:
    """Boolean ``(batch, time)`` mask of the steps that are not padding."""
    batch, time = padded.shape[:2]
    if lengths is None:
        return torch.ones(batch, time, dtype=torch.bool, device=padded.device)
    if not isinstance(lengths, Tensor) or lengths.is_floating_point() or lengths.dtype == torch.bool:
        given = lengths.dtype if isinstance(lengths, Tensor) else type(lengths).__name__
        raise TypeError(f"lengths must be an integer tensor of counts, or None; got {given}")
    if lengths.shape != (batch,):
        raise ValueError(f"lengths must have shape ({batch},), one per utterance; got {tuple(lengths.shape)}")
    _checks.within("lengths", lengths, 0, time, "lie between 0 and the padded length")
    return torch.arange(time, device=padded.device) < lengths.to(padded.device)[:, None]


def masked(tensor: Tensor, valid: Tensor, fill: float = 0.0) -> Tensor:
    """Overwrite padding, NaN included. ``valid`` covers the leading axes of ``tensor``."""
    return torch.where(valid.reshape(valid.shape + (1,) * (tensor.dim() - valid.dim())), tensor, fill)


def widened(tensor: Tensor) -> Tensor:
    """Half precision becomes float32; float64 stays."""
    return tensor if tensor.dtype == torch.float64 else tensor.float()


def prepare(name: str, padded: Tensor, lengths: Tensor | None, bands: int | None = None) -> tuple[Tensor, Tensor]:
    """Check ``(batch, time, bands)`` features; return them widened with zero padding, and the mask."""
    _checks.features(name, padded, bands)
    valid = valid_steps(padded, lengths)
    return masked(widened(padded), valid), valid


def time_mean(tensor: Tensor, weights: Tensor) -> Tensor:
    """Mean of ``(batch, time, D)`` under ``(batch, time)`` weights, as ``(batch, 1, D)``; zero if none."""
    weights = weights.to(tensor.dtype)[..., None]
    return (tensor * weights).sum(1, keepdim=True) / weights.sum(1, keepdim=True).clamp_min(1e-10)


def neighbours(frames: Tensor, valid: Tensor, reach: int) -> Tensor:
    """Each frame with ``reach`` frames either side, ``(batch, time, 2 reach + 1, D)``; edges repeat."""
    batch, time, size = frames.shape
    steps = torch.arange(-reach, time + reach, device=frames.device)
    index = torch.minimum(steps, valid.sum(1, keepdim=True) - 1).clamp_min(0)
    extended = frames.gather(1, index[..., None].expand(batch, -1, size))
    return torch.stack([extended[:, shift : shift + time] for shift in range(2 * reach + 1)], 2)


def pad(sequences: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """A zero-padded batch and its lengths."""
    lengths = torch.tensor([len(sequence) for sequence in sequences], device=sequences[0].device)
    return pad_sequence(list(sequences), batch_first=True), lengths


def safe_log(probabilities: Tensor) -> Tensor:
    """A logarithm that stays finite at zero, yet so low there that no evidence outweighs it."""
    return torch.where(probabilities > 0, probabilities.clamp_min(1e-30).log(), -1e9)


def full_precision(function: Function) -> Function:
    """Run with autocast off: log-likelihoods do not survive half-precision matrix products."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        tensors = [value for value in (*args, *kwargs.values()) if isinstance(value, Tensor)]
        device = tensors[0].device.type if tensors else "meta"
        if device == "meta" or not torch.is_autocast_enabled(device):
            return function(*args, **kwargs)
        with torch.autocast(device, enabled=False):
            return function(*args, **kwargs)

    return cast(Function, wrapper)


def in_chunks(
    function: Callable[..., tuple[Tensor, ...]], *inputs: Tensor, cost: int, dim: int = 0
) -> tuple[Tensor, ...]:
    """Apply ``function`` to slices along ``dim`` and join the results.

    ``cost`` is the number of working elements for one index of that axis. Slices are recomputed in
    the backward pass, so neither direction holds more than one slice's intermediates.
    """
    if torch.compiler.is_compiling():  # A Python loop would recompile for every length.
        return function(*inputs)
    budget = CHUNK_ELEMENTS * (1 if inputs[0].device.type == "cpu" else ACCELERATOR_CHUNK_FACTOR)
    size = max(1, budget // max(1, cost))
    if inputs[0].shape[dim] <= size:
        return function(*inputs)
    run = functools.partial(checkpoint, function, use_reentrant=False, preserve_rng_state=False)
    pieces = zip(*(tensor.split(size, dim) for tensor in inputs), strict=True)
    results = [run(*piece) if torch.is_grad_enabled() else function(*piece) for piece in pieces]
    return tuple(torch.cat(parts, dim) for parts in zip(*results, strict=True))
