"""Time and peak memory of a call, on the CPU or on CUDA."""

import ctypes
import gc
import math
import re
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import torch

Call = Callable[[], object]


def seconds(call: Call) -> float:
    synchronize = torch.cuda.synchronize if torch.cuda.is_initialized() else lambda: None
    synchronize()
    start = time.perf_counter()
    call()
    synchronize()
    return time.perf_counter() - start


def race(calls: Mapping[str, Call], rounds: int = 5) -> dict[str, float]:
    """Each call's best time after a warm-up. They take turns, so that a busy spell slows all alike."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds + 1):
        for name, call in calls.items():
            times[name].append(seconds(call))
    return {name: min(taken[1:]) for name, taken in times.items()}


def best(call: Call, rounds: int = 3) -> float:
    return race({"": call}, rounds)[""]


def resident_megabytes(field: str) -> float:
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


def peak_megabytes(call: Call, device: str = "cpu") -> float:
    """The most that the call adds to the memory in use. On the CPU this needs Linux, and is NaN elsewhere."""
    gc.collect()
    if device.startswith("cuda"):
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        call()
        return (torch.cuda.max_memory_allocated(device) - before) / 1e6
    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return math.nan
    before = resident_megabytes("VmRSS")
    call()
    return resident_megabytes("VmHWM") - before
