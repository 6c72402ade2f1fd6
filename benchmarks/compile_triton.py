"""Compile every op's CUDA kernels for real targets, without a GPU, and report registers and spills.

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
USUAL_SIZES = {
    "algonquin": [{"components": 256}, {"bands": 80, "visited": 32}],
    "noise_tracker": [{"components": 256}],
    "viterbi": [{"chains": 48}],
    "markov": [{"states": 256}],
    "active_set_search": [{"cells": 23}, {"cells": 56}],
    "segment_filter": [{"states": 10}],
    "slds_filter": [{"states": 2, "hidden": 4}, {"states": 4, "hidden": 8}],
    "slds_smoother": [{"states": 2, "hidden": 4}, {"states": 4, "hidden": 8}],
}


class Usage(NamedTuple):
    """Of a thread, as the binary declares them."""

    registers: int
    spilled_bytes: int


def usage_of(compiled: Any) -> Usage:
    with tempfile.TemporaryDirectory() as folder:
        binary = Path(folder, "kernel.cubin")
        binary.write_bytes(compiled.asm["cubin"])
        report = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", binary], text=True)
    counts = dict(re.findall(r"(REG|STACK):(\d+)", report))
    return Usage(int(counts["REG"]), int(counts["STACK"]))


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


def resources(name: str, capability: int, **sizes: Any) -> list[Usage]:
    """Of the forward kernel and, if there is one, the backward."""
    example = EXAMPLES[name]
    arguments = example.arguments(**sizes)
    with compiling_instead_of_launching(capability) as kernels:
        run_passes(example, arguments, "triton", "cpu")
    return [usage_of(kernel) for kernel in kernels]


if __name__ == "__main__":
    for name in sys.argv[1:] or USUAL_SIZES:
        for sizes, capability in itertools.product(USUAL_SIZES[name], CAPABILITIES):
            print(f"{name} {sizes} sm_{capability}:", *resources(name, capability, **sizes), flush=True)
