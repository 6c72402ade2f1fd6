"""The ``check`` command: every kernel against its reference and every module against the CPU."""

import importlib.metadata
import itertools
import platform
from collections.abc import Iterable, Iterator, Sequence

import torch

from torch_robust._utils.console import say
from torch_robust._utils.devices import choose_device
from torch_robust.commands.check.cases import CASES, PACKAGED, Case
from torch_robust.commands.check.modules import outcomes
from torch_robust.kernels.comparing import TOLERANCE, largest_error, run_passes
from torch_robust.kernels.examples import EXAMPLES, Example

_BACKENDS = {"cpu": "numba", "cuda": "triton"}
_TRIALS = "forward", "backward", "autocast", "no waiting", "training"
_OP_HEADINGS = "op", "pass", "back end", "error", "ms", "reference ms", "result"
_PACKAGES = "torch-robust", "torch", "triton", "numba", "numpy"


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def machine(device: str) -> str:
    if torch.device(device).type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        hardware = f"{torch.cuda.get_device_name(device)}, sm_{major}{minor}, CUDA {torch.version.cuda}"
    else:
        hardware = f"{platform.machine()}, {torch.backends.cpu.get_cpu_capability()}"
    versions = ", ".join(f"{package} {_version(package)}" for package in _PACKAGES)
    return f"{device} ({hardware}); {platform.system()}, Python {platform.python_version()}; {versions}"


def _rows(name: str, example: Example, device: str) -> Iterator[Sequence[str]]:
    """Under ``_OP_HEADINGS``. The back end is named, so that a failing kernel raises instead of falling back."""
    backend = _BACKENDS.get(torch.device(device).type)
    if backend is None:
        yield name, "", "torch", "", "", "", "FALLBACK: this device has no kernels"
        return
    if backend not in example.backends:
        return
    torch.manual_seed(0)
    arguments = example.arguments()
    try:
        for _ in range(2):  # The first run compiles.
            passes = run_passes(example, arguments, backend, device)
            expected = run_passes(example, arguments, "torch", device)
    except Exception as failure:
        lines = str(failure).strip().splitlines() or [""]
        yield name, "", "torch", "", "", "", f"FALLBACK: {type(failure).__name__}: {lines[-1]}"
        return
    for direction, found, reference in zip(("forward", "backward"), passes, expected, strict=False):
        error = largest_error(found.results, reference.results)
        times = f"{1000 * found.seconds:.1f}", f"{1000 * reference.seconds:.1f}"
        yield name, direction, backend, f"{error:.0e}", *times, "ok" if error <= TOLERANCE else "MISMATCH"


def _show(cells: Sequence[str], widths: Sequence[int]) -> None:
    padded = (cell.replace("|", "/").ljust(width) for cell, width in zip(cells, widths, strict=True))
    print("|", " | ".join(padded), "|", flush=True)


def _table(headings: Sequence[str], widths: Sequence[int], rows: Iterable[Sequence[str]]) -> bool:
    """Print Markdown, and tell whether every row ends in "ok"."""
    print()
    _show(headings, widths)
    _show(["-" * width for width in widths], widths)
    passed = True
    for row in rows:
        _show(row, widths)
        passed &= row[-1] == "ok"
    return passed


def _module_row(name: str, case: Case, device: str) -> list[str]:
    """Each trial's error and time, and the failures."""
    found = {outcome.trial: outcome for outcome in outcomes(case, device)}
    done = {
        trial: f"{each.error:.0e}, {1000 * each.seconds:.0f} ms"
        for trial, each in found.items()
        if each.error is not None
    }
    failures = [f"FAILED {trial}: {each.failure}" for trial, each in found.items() if each.failure]
    return [name, *(done.get(trial, "") for trial in _TRIALS), "; ".join(failures) or "ok"]


def check_device(device: str) -> int:
    """Print a report, and return the exit status."""
    device = choose_device(device)
    say("Checking the kernels and the modules. The first time, compiling them takes a few minutes.")
    print(machine(device))
    rows = itertools.chain.from_iterable(_rows(name, example, device) for name, example in EXAMPLES.items())
    passed = _table(_OP_HEADINGS, [max(map(len, EXAMPLES)), 8, 8, 5, 7, 12, 6], rows)
    cases = CASES | PACKAGED
    widths = [max(map(len, cases)), *[14] * len(_TRIALS), 6]
    passed &= _table(["module", *_TRIALS, "result"], widths, (_module_row(*item, device) for item in cases.items()))
    print('\nEach cell gives the error and the time. "no waiting" is for GPUs: forward must not wait for the device.')
    return int(not passed)
