"""Compile the CUDA kernels for real targets, without a GPU, and report registers and spills."""

import itertools
import re
import subprocess
import tempfile
from pathlib import Path

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from torch_robust.kernels.algonquin import cuda as kernels

TYPES = {"valid": "*i1", "shortlist": "*i64", "step": "fp32"} | dict.fromkeys(
    ("rows", "size", "width", "bands", "weight_stride"), "i32"
)


def resources(kernel: triton.JITFunction, capability: int, bands: int, listed: bool) -> dict[str, int]:
    """Registers a thread, and bytes a thread spills to its stack, as the binary declares them."""
    settings = {"ITERATIONS": 3, "LISTED": listed, "SCORES": True, "BLOCK_R": kernels.ROWS_PER_PROGRAM}
    constants = {key: value for key, value in (settings | kernels.tile_shape(bands)).items() if key in kernel.arg_names}
    signature = {name: "constexpr" if name in constants else TYPES.get(name, "*fp32") for name in kernel.arg_names}
    compiled = triton.compile(
        ASTSource(kernel, signature, constants),
        GPUTarget("cuda", capability, 32),
        {"num_warps": kernels.WARPS},
    )
    with tempfile.TemporaryDirectory() as folder:
        binary = Path(folder, "kernel.cubin")
        binary.write_bytes(compiled.asm["cubin"])
        report = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", binary], text=True)
    usage = {name: int(value) for name, value in re.findall(r"(REG|STACK):(\d+)", report)}
    return {"registers": usage["REG"], "spilled_bytes": usage["STACK"]}


if __name__ == "__main__":
    pair = kernels.forward_kernel, kernels.backward_kernel
    for kernel, capability, bands, listed in itertools.product(pair, (80, 90), (23, 80), (False, True)):
        usage = resources(kernel, capability, bands, listed)
        print(f"{kernel.__name__:16} sm_{capability} {bands} bands shortlist={listed!s:5} {usage}")
