"""The ``check`` command: every kernel against its reference, as a table for a bug report."""

import importlib.metadata
import platform
from collections.abc import Iterator
from typing import NamedTuple

import torch

from torch_robust._utils.console import say
from torch_robust._utils.devices import choose_device
from torch_robust.kernels.comparing import TOLERANCE, largest_error, run_passes
from torch_robust.kernels.examples import EXAMPLES, Example

_BACKENDS = {"cpu": "numba", "cuda": "triton"}
_PACKAGES = "torch-robust", "torch", "triton", "numba", "numpy"


class Row(NamedTuple):
    op: str
    direction: str
    backend: str
    error: str
    milliseconds: str
    reference_milliseconds: str
    result: str


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def _machine(device: str) -> str:
    if torch.device(device).type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        hardware = f"{torch.cuda.get_device_name(device)}, sm_{major}{minor}, CUDA {torch.version.cuda}"
    else:
        hardware = f"{platform.machine()}, {torch.backends.cpu.get_cpu_capability()}"
    versions = ", ".join(f"{package} {_version(package)}" for package in _PACKAGES)
    return f"{device} ({hardware}); {platform.system()}, Python {platform.python_version()}; {versions}"


def _rows(name: str, example: Example, device: str) -> Iterator[Row]:
    """The back end is named, so that a kernel which fails raises instead of falling back."""
    backend = _BACKENDS.get(torch.device(device).type)
    if backend is None:
        yield Row(name, "", "torch", "", "", "", "FALLBACK: this device has no kernels")
        return
    if backend == "triton" and not example.on_cuda:
        return
    torch.manual_seed(0)
    arguments = example.arguments()
    try:
        for _ in range(2):  # The first run compiles.
            passes = run_passes(example, arguments, backend, device)
            expected = run_passes(example, arguments, "torch", device)
    except Exception as failure:
        lines = str(failure).strip().replace("|", "/").splitlines() or [""]
        yield Row(name, "", "torch", "", "", "", f"FALLBACK: {type(failure).__name__}: {lines[-1]}")
        return
    for direction, found, reference in zip(("forward", "backward"), passes, expected, strict=False):
        error = largest_error(found.results, reference.results)
        times = f"{1000 * found.seconds:.1f}", f"{1000 * reference.seconds:.1f}"
        yield Row(name, direction, backend, f"{error:.0e}", *times, "ok" if error <= TOLERANCE else "MISMATCH")


def check_kernels(device: str) -> int:
    """Print a Markdown table, and return the exit status."""
    device = choose_device(device)
    say("Checking the kernels. The first time, compiling them takes a few minutes.")
    print(_machine(device), end="\n\n")
    headings = "op", "pass", "back end", "error", "ms", "reference ms", "result"
    widths = max(len(name) for name in EXAMPLES), 8, 8, 5, 7, 12, 6

    def show(cells: tuple[str, ...]) -> None:
        print("|", " | ".join(cell.ljust(width) for cell, width in zip(cells, widths, strict=True)), "|", flush=True)

    show(headings)
    show(tuple("-" * width for width in widths))
    passed = True
    for name, example in EXAMPLES.items():
        for row in _rows(name, example, device):
            show(row)
            passed &= row.result == "ok"
    return int(not passed)
