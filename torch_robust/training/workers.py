"""The data of later steps, made in other processes while the present one trains."""

import functools
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only
from torch.utils.data import DataLoader, Dataset

Item = TypeVar("Item")


def _made(make: Callable[[int], object], step: Any) -> Any:
    try:
        # As shared memory, each tensor would hold a file descriptor for good, and Docker has little of either.
        return tree_map_only(Tensor, Tensor.numpy, make(step))
    except (ValueError, OSError) as error:
        return error  # The DataLoader would bury the message in a traceback.


class Ahead(Generic[Item]):
    """``make(step)``, which must be picklable and depend on the step alone.

    Steps that come in order do not wait. The workers keep ``steps`` ready, or else two each.
    """

    def __init__(self, make: Callable[[int], Item], workers: int, steps: int = 0) -> None:
        self.make = make
        self.workers = workers
        self.steps = steps
        self._next_step: int | None = None
        self._items: Iterator[Item | Exception] = iter(())

    def __call__(self, step: int) -> Item:
        if not self.workers:
            return self.make(step)
        if step != self._next_step:
            loader = DataLoader(
                cast(Dataset[int], range(step, sys.maxsize)),
                batch_size=None,
                collate_fn=functools.partial(_made, self.make),  # It runs in the workers.
                num_workers=self.workers,
                prefetch_factor=math.ceil(self.steps / self.workers) or 2,
                # Python 3.14's default would send a file descriptor for each tensor, and fails at a few hundred.
                multiprocessing_context="fork" if sys.platform == "linux" else None,
                generator=torch.Generator(),  # Leaves the global random sequence alone.
            )
            self._items = iter(loader)
        self._next_step = step + 1
        item = next(self._items)
        if isinstance(item, Exception):
            raise item
        return cast(Item, tree_map_only(np.ndarray, torch.from_numpy, item))
