"""A thread pool for ``nogil`` kernels. Numba's own pools are not safe under both fork and threads."""

import collections
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np
import torch

Result = TypeVar("Result")

_WORK_PER_THREAD = 100_000  # Cells below which waking a thread costs more than it saves.
_WORK_PER_PIECE = 1_000_000  # Likewise for setting up another piece.


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torch_robust")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # A child inherits the pool but not its threads.


def share(task: Callable[[np.ndarray], Result], items: np.ndarray, cost: int, pieces: int = 1) -> list[Result]:
    """Run ``task`` on consecutive parts of ``items``, on up to ``torch.get_num_threads()`` threads.

    ``cost`` is the number of cells that one item takes. With several ``pieces`` for each thread, one that starts
    late or runs slowly takes fewer. Results come in order, so sums repeat exactly.
    """
    work = len(items) * cost
    threads = max(1, min(torch.get_num_threads(), len(items), work // _WORK_PER_THREAD))
    if threads == 1:
        return [task(items)]
    count = max(threads, min(threads * pieces, len(items), work // _WORK_PER_PIECE))
    waiting = collections.deque(enumerate(np.array_split(items, count)))
    results: dict[int, Result] = {}

    def drain() -> None:
        while True:
            try:
                index, part = waiting.popleft()
            except IndexError:
                return
            results[index] = task(part)

    futures = [_pool().submit(drain) for _ in range(threads - 1)]
    try:
        drain()
    finally:
        waiting.clear()
        wait(futures)
    for future in futures:
        future.result()
    return [results[index] for index in range(count)]
