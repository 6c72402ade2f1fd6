"""The few collective operations that fitting and evaluation need. All are no-ops in a single process."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

import torch.distributed as dist
from torch import Tensor

Item = TypeVar("Item")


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


def unshard(items: Sequence[Item]) -> list[Item]:
    """Undo ``shard``: every process gets all items in their first order."""
    parts = gather(items)
    count = sum(len(part) for part in parts)
    return [parts[index % len(parts)][index // len(parts)] for index in range(count)]
