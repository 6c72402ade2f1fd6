"""A thread pool for ``nogil`` kernels. Numba's own pools are not safe under both fork and threads."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np
import torch

Result = TypeVar("Result")

_WORK_PER_THREAD = 100_000  # Cells below which waking a thread costs more than it saves.


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torch_robust")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # A child inherits the pool but not its threads.


def share(task: Callable[[np.ndarray], Result], items: np.ndarray, cost: int) -> list[Result]:
    """Run ``task`` on consecutive parts of ``items``, on up to ``torch.get_num_threads()`` threads.

    ``cost`` is the number of cells that one item takes. Results come in order, so sums repeat exactly.
    """
    threads = max(1, min(torch.get_num_threads(), len(items), len(items) * cost // _WORK_PER_THREAD))
    first, *rest = np.array_split(items, threads)
    futures = [_pool().submit(task, part) for part in rest]
    try:
        return [task(first), *(future.result() for future in futures)]
    finally:
        wait(futures)
