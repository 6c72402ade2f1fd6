"""Compile the CUDA kernels for real targets, without a GPU, and report registers, spills and machine instructions.

    python benchmarks/compile_triton.py [OP ...]

Each op runs on its example with a stand-in for the driver, so Triton compiles just what a GPU would be given.
"""

import contextlib
import itertools
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import triton
from triton.backends.compiler import GPUTarget

from torch_robust.kernels.comparing import run_passes
from torch_robust.kernels.examples import EXAMPLES

CAPABILITIES = 80, 90
BANDS = 23, 40, 80, 128
USUAL_SIZES = {
    "algonquin": [{"components": 256, "bands": 40}, {"bands": 80, "visited": 32}],
    "noise_tracker": [{"components": 256, "bands": 40}],
    "viterbi": [{"chains": 48}],
    "markov": [{"states": 256}],
    "scan": [{"channels": 32, "positions": 40, "both_ways": True}, {"channels": 160, "positions": 1}],
    "active_set_search": [{"cells": 23}, {"cells": 56}],
    "segment_filter": [{"states": 10, "iterations": 4}],
    "slds_filter": [{"states": 3, "hidden": 4}, {"states": 4, "hidden": 8}],
    "slds_smoother": [{"states": 3, "hidden": 4}, {"states": 4, "hidden": 8}],
}


class Usage(NamedTuple):
    """Of a thread, as the binary declares them."""

    registers: int
    spilled_bytes: int


def _dump(compiled: Any, what: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        binary = Path(folder, "kernel.cubin")
        binary.write_bytes(compiled.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, what, binary]
        return subprocess.run(command, text=True, capture_output=True, check=True).stdout


def usage_of(compiled: Any) -> Usage:
    counts = dict(re.findall(r"(REG|STACK):(\d+)", _dump(compiled, "-res-usage")))
    return Usage(int(counts["REG"]), int(counts["STACK"]))


def inner_loop(compiled: Any) -> int:
    """The instructions of the longest loop that holds no other."""
    jumps = re.findall(r"/\*([0-9a-f]{4,})\*/[^;]*\bBRA\b[^;]*0x([0-9a-f]+)\s*;", _dump(compiled, "-sass"))
    loops = [range(int(target, 16), int(at, 16)) for at, target in jumps if int(target, 16) < int(at, 16)]
    innermost = [loop for loop in loops if not any(other.stop in loop for other in loops)]
    return max(map(len, innermost)) // 16 + 1  # An instruction has 16 bytes.


@contextlib.contextmanager
def compiling_instead_of_launching(capability: int) -> Iterator[list[Any]]:
    """Yields the list that gets each launch's compiled kernel."""
    driver = mock.Mock()
    driver.get_current_device.return_value = capability  # Triton keeps one cache for each device.
    driver.get_current_target.return_value = GPUTarget("cuda", capability, 32)
    run = triton.JITFunction.run
    kernels = []

    def compile_only(kernel: Any, *arguments: Any, warmup: bool, **settings: Any) -> None:
        kernels.append(run(kernel, *arguments, warmup=True, **settings))

    with (
        mock.patch.object(type(triton.runtime.driver), "active", driver),
        mock.patch.object(triton.JITFunction, "run", compile_only),
    ):
        yield kernels


def compiled_kernels(name: str, arguments: Any, capability: int) -> list[Any]:
    """The forward kernel and, if there is one, the backward."""
    with compiling_instead_of_launching(capability) as kernels:
        run_passes(EXAMPLES[name], arguments, "triton", "cpu")
    return kernels


def resources(name: str, capability: int, **sizes: Any) -> list[Usage]:
    return [usage_of(kernel) for kernel in compiled_kernels(name, EXAMPLES[name].arguments(**sizes), capability)]


def algonquin_costs(bands: int) -> list[tuple[int, Usage]]:
    """On sm_90, forward and backward: the instructions for each frame, component and band, and the usage."""
    from torch_robust.kernels.algonquin.cuda import launch_settings

    arguments = EXAMPLES["algonquin"].arguments(components=256, bands=bands)._replace(keep_scores=False)
    lanes = launch_settings(arguments)["LANES"]
    kernels = compiled_kernels("algonquin", arguments, 90)
    return [(round(inner_loop(kernel) * lanes / bands), usage_of(kernel)) for kernel in kernels]


if __name__ == "__main__":
    print("Triton", triton.__version__)
    for name in sys.argv[1:] or USUAL_SIZES:
        for sizes, capability in itertools.product(USUAL_SIZES[name], CAPABILITIES):
            print(f"{name} {sizes} sm_{capability}:", *resources(name, capability, **sizes), flush=True)
        for bands in BANDS if name == "algonquin" else ():
            print(f"algonquin, instructions a cell at {bands} bands:", *algonquin_costs(bands), flush=True)
