"""Time modules and races, and print a JSON line for each. ``gpu.py`` runs this.

A failure ends the process, because one on a GPU can spoil all that follows.
"""

import argparse
import faulthandler
import functools
import json
import statistics
import warnings
from typing import Any

import gpu_cases
import speed_algonquin
import torch
from measure import Call, peak_megabytes, seconds
from torch.profiler import ProfilerActivity, profile

SIZES = {"batch": (32, 10.0), "one": (1, 3.0)}
SMALL_SIZES = {"batch": (2, 1.5), "one": (1, 0.5)}
RACES = {
    f"Algonquin at {bands} bands, {frames:,} frames": (frames, bands) for frames, bands in ((32000, 23), (8000, 80))
}
_SECONDS_A_FIGURE = 0.2

_batch = functools.cache(gpu_cases.noisy_batch)


def milliseconds(call: Call) -> float:
    """The median of up to nine calls, after one that may compile."""
    call()
    times = [seconds(call)]
    while len(times) < 9 and sum(times) < _SECONDS_A_FIGURE:
        times.append(seconds(call))
    return 1000 * statistics.median(times)


def measured(call: Call, device: str) -> dict[str, float]:
    figures = {"ms": milliseconds(call)}
    if device == "cuda":
        with profile(activities=[ProfilerActivity.CUDA]) as profiler:
            figures["MB"] = peak_megabytes(call, device)
            torch.cuda.synchronize()
        events = profiler.key_averages()
        figures["launches"] = sum(event.count for event in events if event.device_time_total)
        if not figures["launches"]:
            raise RuntimeError("the profiler saw nothing on the device, so it would see no wait either")
        figures["waits"] = sum(event.count for event in events if event.key == "cudaStreamSynchronize")
    return figures


def time_module(name: str, device: str, small: bool) -> dict[str, Any]:
    case = gpu_cases.CASES[name]
    batches = {key: _batch(*size).to(device) for key, size in (SMALL_SIZES if small else SIZES).items()}
    module = case.make(batches["batch"].clean).to(device)
    row = {}
    for key, batch in batches.items():
        forward = functools.partial(case.forward, module, batch)
        row[f"{key} forward"] = measured(torch.no_grad()(forward), device)
        row[f"{key} both"] = measured(lambda forward=forward: forward().float().sum().backward(), device)
    return row


def time_race(name: str, device: str, small: bool) -> dict[str, Any]:
    """Our call against the better of two plain versions under ``torch.compile``."""
    frames, bands = RACES[name]
    inputs = speed_algonquin.problem(16 if small else frames, 256, bands, device)
    backend = "aot_eager" if small else "inductor"
    plain = speed_algonquin.plain, speed_algonquin.plain_to_fuse
    functions = speed_algonquin.ours, *(torch.compile(each, dynamic=False, backend=backend) for each in plain)
    with torch.no_grad():
        ours, *rivals = (function(*inputs) for function in functions)
    for rival in rivals:
        torch.testing.assert_close(ours, rival, atol=0.01, rtol=0.01)
    row = {}
    for which, key in enumerate(("forward", "both")):
        own, *others = (milliseconds(speed_algonquin.calls(function, inputs)[which]) for function in functions)
        row[key] = {"ours": own, "rival": min(others)}
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+")
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--limit", type=float, default=300, help="seconds for each name")
    arguments = parser.parse_args()
    warnings.filterwarnings("error", "the kernel in")
    for name in arguments.names:
        faulthandler.dump_traceback_later(arguments.limit, exit=True)
        row = (time_race if name in RACES else time_module)(name, arguments.device, arguments.small)
        print(json.dumps({name: row}), flush=True)


if __name__ == "__main__":
    main()
