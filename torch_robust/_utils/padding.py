"""Batches of sequences that differ in length."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.chunking import ACCELERATOR_CHUNK_FACTOR, CHUNK_ELEMENTS
from torch_robust._utils.exporting import exporting, exporting_to_onnx
from torch_robust._utils.precision import widened

Item = TypeVar("Item")

_CPU_FRAMES = 1 << 14
_ACCELERATOR_FRAMES = 1 << 18


def check_lengths(padded: Tensor, lengths: Tensor) -> None:
    batch, time = padded.shape[:2]
    if not isinstance(lengths, Tensor) or lengths.is_floating_point() or lengths.dtype == torch.bool:
        given = lengths.dtype if isinstance(lengths, Tensor) else type(lengths).__name__
        raise TypeError(f"lengths must be an integer tensor of counts, or None; got {given}")
    if lengths.shape != (batch,):
        raise ValueError(f"lengths must have shape ({batch},), one per utterance; got {tuple(lengths.shape)}")
    checks.within("lengths", lengths, 0, time, "lie between 0 and the padded length")


def valid_steps(padded: Tensor, lengths: Tensor | None) -> Tensor:
    """Boolean ``(batch, time)`` mask of the steps that are not padding."""
    batch, time = padded.shape[:2]
    if lengths is None:
        return torch.ones(batch, time, dtype=torch.bool, device=padded.device)
    check_lengths(padded, lengths)
    return torch.arange(time, device=padded.device) < lengths.to(padded.device)[:, None]


def stretch(padded: Tensor, lengths: Tensor | None, start: int, end: int | None) -> tuple[Tensor, Tensor | None]:
    """Some steps of a batch, with their lengths."""
    part = padded[:, start:end]
    if lengths is None:
        return part, None
    check_lengths(padded, lengths)
    return part, (lengths - start).clamp(0, part.shape[1])


def choose(condition: Tensor, chosen: Tensor, otherwise: Tensor | float) -> Tensor:
    """``torch.where`` for a condition that covers the leading axes."""
    return torch.where(condition.reshape(condition.shape + (1,) * (chosen.dim() - condition.dim())), chosen, otherwise)


def masked(tensor: Tensor, valid: Tensor, fill: float = 0.0) -> Tensor:
    """Overwrite padding, NaN included. ``valid`` covers the leading axes of ``tensor``."""
    return choose(valid, tensor, fill)


def prepare(name: str, padded: Tensor, lengths: Tensor | None, bands: int | None = None) -> tuple[Tensor, Tensor]:
    """Check ``(batch, time, bands)`` features; return them widened with zero padding, and the mask."""
    checks.features(name, padded, bands)
    valid = valid_steps(padded, lengths)
    return masked(widened(padded), valid), valid


def time_mean(tensor: Tensor, weights: Tensor) -> Tensor:
    """Mean of ``(batch, time, D)`` under ``(batch, time)`` weights, as ``(batch, 1, D)``; zero if none."""
    weights = weights.to(tensor.dtype)[..., None]
    return (tensor * weights).sum(1, keepdim=True) / weights.sum(1, keepdim=True).clamp_min(1e-10)


def ranks(values: Tensor) -> Tensor:
    """Each step's place among the ``(batch, time)`` values of its utterance, from the lowest; ties go by time."""
    if exporting_to_onnx():  # Its one way to sort is stable, but the exporter does not know that.
        return values.argsort(1).argsort(1)
    return values.argsort(dim=1, stable=True).argsort(1)


def neighbours(frames: Tensor, valid: Tensor, reach: int) -> Tensor:
    """Each frame with ``reach`` frames either side, ``(batch, time, 2 reach + 1, D)``; edges repeat."""
    batch, time, size = frames.shape
    steps = torch.arange(-reach, time + reach, device=frames.device)
    index = torch.minimum(steps, valid.sum(1, keepdim=True) - 1).clamp_min(0)
    extended = frames.gather(1, index[..., None].expand(batch, -1, size))
    return torch.stack([extended[:, shift : shift + time] for shift in range(2 * reach + 1)], 2)


def zero_extended(frames: Tensor, before: int, after: int) -> Tensor:
    return torch.nn.functional.pad(frames, (0, 0) * (frames.dim() - 2) + (before, after))


def is_one_frame(frames: Tensor, before: int = 0) -> bool:
    """Whether a stream's short cut applies. A graph that must serve all lengths takes none."""
    is_fixed = not torch.compiler.is_compiling() or (exporting() and isinstance(frames.shape[1], int))
    return is_fixed and frames.shape[1] == before + 1


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """A copy from the host that waits for nothing, for which CUDA needs pinned memory."""
    if tensor.is_cpu and device.type == "cuda":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


def pad(sequences: Sequence[Tensor], device: torch.device | None = None) -> tuple[Tensor, Tensor]:
    """A zero-padded batch, like the first sequence unless a ``device`` is given, and its lengths.

    The batch goes there in one copy. ``pad_sequence`` would launch one for each sequence.
    """
    counts = [len(sequence) for sequence in sequences]
    zeros = sequences[0].new_zeros(max(counts), *sequences[0].shape[1:])
    pieces = []
    for sequence, count in zip(sequences, counts, strict=True):
        pieces += [sequence.to(zeros), zeros[count:]]
    padded = to_device(torch.cat(pieces).view(len(counts), *zeros.shape), device or zeros.device)
    return padded, to_device(torch.tensor(counts, device="cpu"), padded.device)


def packed(
    items: Iterable[Item], length: Callable[[Item], int], most: float, size: float = math.inf
) -> Iterator[list[Item]]:
    """Consecutive items, up to ``size`` at a time, whose lengths add up to at most ``most`` once they are padded."""
    group: list[Item] = []
    longest = 0
    for item in items:
        if group and (len(group) == size or max(longest, length(item)) * (len(group) + 1) > most):
            yield group
            group = []
            longest = 0
        group.append(item)
        longest = max(longest, length(item))
    if group:
        yield group


def grouped(items: Iterable[Item], length: Callable[[Item], int], device: torch.device) -> Iterator[list[Item]]:
    """Consecutive items, with as many frames at a time as suit the device."""
    return packed(items, length, _CPU_FRAMES if device.type == "cpu" else _ACCELERATOR_FRAMES)


def padded_batches(sequences: Iterable[Tensor], device: torch.device) -> Iterator[tuple[Tensor, Tensor]]:
    """Batches on the device, with their lengths. Empty sequences are left out."""
    return (pad(group, device) for group in grouped(filter(len, sequences), len, device))


def map_padded(
    function: Callable[[Tensor, Tensor], Tensor], sequences: Iterable[Tensor], device: torch.device
) -> Iterator[Tensor]:
    """For each sequence, its frames of ``function(padded, lengths)``."""
    for group in grouped(sequences, len, device):
        padded, lengths = pad(group, device)
        padded = zero_extended(padded, 0, 1) if padded.shape[1] == 0 else padded
        results = function(padded, lengths)
        yield from (result[: len(sequence)] for result, sequence in zip(results, group, strict=True))


def frames_at_once(device: torch.device, cost: int) -> int:
    """How many frames suit the device, if each takes ``cost`` working elements."""
    return max(256, CHUNK_ELEMENTS * (1 if device.type == "cpu" else ACCELERATOR_CHUNK_FACTOR) // cost)


def stack_fields(records: Sequence[Sequence[Tensor]], dim: int = 0) -> list[Tensor]:
    """The results of a loop, with each field stacked along ``dim``."""
    return [torch.stack(field, dim) for field in zip(*records, strict=True)]
