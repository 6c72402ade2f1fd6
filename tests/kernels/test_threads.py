"""Sharing a kernel's work among threads."""

import threading

import numpy as np
import pytest
import torch

from torch_robust.kernels.runtime.threads import share


@pytest.mark.parametrize("threads", [1, 2, 3])
@pytest.mark.parametrize("cost", [1, 5_000, 10**7])
def test_parts_come_back_in_order_from_no_more_threads_than_torch_has(threads, cost, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    parts, workers = zip(*share(lambda part: (part, threading.get_ident()), np.arange(50), cost, 8), strict=True)
    assert np.concatenate(parts).tolist() == list(range(50))
    assert len(set(workers)) <= threads and (len(parts) > 1) == (threads > 1 and cost > 1)


def test_a_failure_in_any_part_is_raised(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    with pytest.raises(ZeroDivisionError):
        share(lambda part: 1 / (49 - int(part[-1])), np.arange(50), 10**7, 8)
