"""The few collective operations that fitting and evaluation need. All are no-ops in a single process."""

import contextlib
import datetime
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar, cast

import torch
import torch.distributed as dist
from torch import Tensor

from torch_robust._utils.files import reserved

Item = TypeVar("Item")


@contextlib.contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """The Gloo of torch 2.9 greets each peer on standard output, where transcripts go."""
    stdout = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(stdout, 1)
        os.close(stdout)


@contextlib.contextmanager
def joined() -> Iterator[None]:
    """The process group, if torchrun started this process."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or dist.is_initialized():
        yield
        return
    # One process may be given far longer files than the others, which wait for it.
    backend = "cpu:gloo,cuda:nccl" if torch.cuda.is_available() and dist.is_nccl_available() else "gloo"
    with _stdout_to_stderr():
        dist.init_process_group(backend, timeout=datetime.timedelta(days=1))
    try:
        yield
    finally:
        dist.destroy_process_group()


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def rank() -> int:
    return dist.get_rank() if world_size() > 1 else 0


def shard(items: Sequence[Item]) -> Sequence[Item]:
    return items[rank() :: world_size()]


def sum_in_place(tensors: Iterable[Tensor]) -> None:
    if world_size() > 1:
        for tensor in tensors:
            dist.all_reduce(tensor)


def gather(item: Item) -> list[Item]:
    """Every process's ``item``, in order of rank."""
    items = [item] * world_size()
    if world_size() > 1:
        dist.all_gather_object(items, item)
    return items


def from_first(call: Callable[[], Item]) -> Item:
    """The first process makes the call, and all get its result, or its complaint about the input."""
    if world_size() == 1:
        return call()
    outcome: list[Any] = [None, None]
    if rank() == 0:
        try:
            outcome[0] = call()
        except (ValueError, OSError) as error:
            outcome[1] = error
    dist.broadcast_object_list(outcome)
    result, failure = outcome
    if failure is not None:
        raise failure
    return cast(Item, result)


def tensors_from_first(read: Callable[[], dict[str, Tensor]], device: torch.device) -> dict[str, Tensor]:
    """``from_first`` for CPU tensors. They go one by one through ``device``, since a pickle would copy all of them."""
    if world_size() == 1:
        return read()
    tensors: dict[str, Tensor] = {}

    def layout() -> dict[str, tuple[torch.Size, torch.dtype]]:
        tensors.update(read())
        return {name: (tensor.shape, tensor.dtype) for name, tensor in tensors.items()}

    for name, (shape, dtype) in from_first(layout).items():
        tensor = tensors[name].to(device) if rank() == 0 else torch.empty(shape, dtype=dtype, device=device)
        dist.broadcast(tensor, 0)
        tensors[name] = tensor.cpu()
    return tensors


@contextlib.contextmanager
def reserving(folder: Path) -> Iterator[None]:
    """The first process keeps other runs out of a folder, on behalf of all."""
    with contextlib.ExitStack() as stack:
        from_first(lambda: stack.enter_context(reserved(folder)))
        yield


def unshard(items: Sequence[Item]) -> list[Item]:
    """Undo ``shard``: every process gets all items in their first order."""
    parts = gather(items)
    count = sum(len(part) for part in parts)
    return [parts[index % len(parts)][index // len(parts)] for index in range(count)]
