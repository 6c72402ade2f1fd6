"""Every op's kernels against its reference. Triton runs on a GPU if there is one, else in its interpreter."""

import importlib.util
import os
import sys
import threading
import warnings

import pytest
import torch

import torch_robust.kernels
from tests.helpers import on_cuda, python
from torch_robust.cli import main
from torch_robust.commands.check import command as check
from torch_robust.kernels.comparing import largest_error, on_device, run_passes
from torch_robust.kernels.examples import EXAMPLES
from torch_robust.kernels.runtime import dispatch

INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
TARGETS = [("triton", "cpu")] if INTERPRETED else [("numba", "cpu"), *on_cuda("triton", "cuda")]
needs_triton = pytest.mark.skipif(importlib.util.find_spec("triton") is None, reason="needs Triton")
every = pytest.mark.parametrize("name", EXAMPLES)

# Small enough for the interpreter. The last of each has sizes of one, which Triton compiles as constants.
SMALL = {
    "algonquin": [
        {"rows": 35, "components": 9, "bands": 3},
        {"rows": 2, "components": 5, "bands": 131},
        {"rows": 1, "components": 1, "bands": 1},
    ],
    "algonquin_shortlist": [{"rows": 3}],
    "noise_tracker": [{"time": 5, "block": 3, "components": 20}, {"time": 1, "block": 1, "components": 1, "bands": 1}],
    "viterbi": [{"time": 19}, {"time": 2, "graphs": 6}, {"time": 1, "chains": 1, "graphs": 1}],
    "markov": [{"time": 4}, {"time": 5, "states": 3, "dtype": torch.float64}, {"time": 1, "states": 1}],
    "scan": [
        {"time": 35, "positions": 2, "channels": 6, "both_ways": True},
        {"time": 16, "positions": 1, "channels": 34},
        {"time": 33, "positions": 1, "channels": 3, "gated": False},
        {"time": 3, "positions": 2, "channels": 4, "gated": False, "both_ways": True},
        {"time": 1, "positions": 1, "channels": 1},
    ],
    "active_set_search": [{"problems": 5}, {"problems": 1, "cells": 1}],
    "segment_filter": [
        {"length": 2, "states": 3, "size": 3, "iterations": 1, "models": 1},
        {"length": 1, "states": 9, "size": 11, "iterations": 1, "models": 1, "accelerate": False},
        {"length": 1, "states": 1, "size": 3, "iterations": 0, "models": 1},
    ],
    "slds_filter": [{"time": 3}, {"time": 2, "visible": 7}, {"time": 1, "states": 1, "visible": 1}],
    "slds_smoother": [{"time": 3}, {"time": 2, "states": 5, "hidden": 7, "correct": False}, {"time": 1, "states": 1}],
}
CASES = [(name, sizes) for name, options in SMALL.items() for sizes in options]
ON_CUDA = [name for name, example in EXAMPLES.items() if "triton" in example.backends]


def assert_agree(name, arguments, backend, device="cpu"):
    passes = run_passes(EXAMPLES[name], arguments, backend, device)
    for found, expected in zip(passes, run_passes(EXAMPLES[name], arguments, "torch", "cpu"), strict=True):
        assert largest_error(found.results, expected.results) < 1e-4


def test_every_op_has_an_example():
    for folder in os.scandir(torch_robust.kernels.__path__[0]):
        if os.path.exists(f"{folder.path}/op.py"):  # noqa: PTH110
            importlib.import_module(f"torch_robust.kernels.{folder.name}.op")
    assert {name for name in torch.ops.torch_robust if not name.endswith("_backward")} == set(EXAMPLES) == set(SMALL)


@pytest.mark.parametrize(("backend", "device"), TARGETS)
@pytest.mark.parametrize(("name", "sizes"), CASES)
def test_values_and_gradients_match_the_reference(name, sizes, backend, device):
    if backend not in EXAMPLES[name].backends:
        pytest.skip(f"has no {backend} kernel")
    assert_agree(name, EXAMPLES[name].arguments(**sizes), backend, device)


@pytest.mark.parametrize(("backend", "device"), TARGETS)
@pytest.mark.parametrize("variant", ["shared weights", "weights for each row", "shortlist"])
def test_values_and_gradients_under_deterministic_algorithms(backend, device, variant, request):
    request.addfinalizer(lambda: torch.use_deterministic_algorithms(False))
    torch.use_deterministic_algorithms(True, warn_only=True)
    arguments = EXAMPLES["algonquin"].arguments(rows=35, components=11, visited=9 * (variant == "shortlist"))
    if variant == "weights for each row":
        arguments = arguments._replace(log_weights=torch.randn(35, 11))
    if INTERPRETED:
        arguments = arguments._replace(valid=torch.arange(35) % 16 < 2)
    assert_agree("algonquin", arguments, backend, device)


@pytest.mark.parametrize("device", [*["cpu"] * INTERPRETED, *on_cuda("cuda")])
def test_values_and_gradients_of_the_scan_in_half_precision(device):
    arguments = EXAMPLES["scan"].arguments(time=20, positions=1, channels=4)
    half = arguments._replace(inputs=arguments.inputs.half())
    passes = run_passes(EXAMPLES["scan"], half, "triton", device)
    for found, expected in zip(passes, run_passes(EXAMPLES["scan"], half, "torch", "cpu"), strict=True):
        assert [part.dtype for part in found.results] == [torch.float16, torch.float32]
        assert largest_error(found.results, expected.results) < 4 * torch.finfo(torch.float16).eps


@pytest.mark.parametrize("device", [*["cpu"] * INTERPRETED, *on_cuda("cuda")])
def test_values_and_gradients_of_searches_that_take_several_launches(device, monkeypatch):
    monkeypatch.setattr("torch_robust.kernels.chain.cuda._MOST_ORIGINS", 4 * 15 * 9)
    assert_agree("viterbi", EXAMPLES["viterbi"].arguments(time=15, chains=3), "triton", device)


@pytest.mark.skipif(not INTERPRETED, reason="watches the interpreter's memory")
@pytest.mark.parametrize("ordered", [False, True])
def test_values_and_gradients_of_two_programs_meet_only_if_order_is_free(ordered, monkeypatch, request):
    """Floating-point sums depend on their order, and programs run in any order."""
    from triton.runtime.interpreter import InterpreterBuilder

    writers = {}

    def watching(builder, operation, pointers, values, mask, *rest, add=InterpreterBuilder.create_atomic_rmw):
        for address in pointers.data[mask.data.astype(bool)].tolist():
            writers.setdefault(address, set()).add(tuple(builder.grid_idx))
        return add(builder, operation, pointers, values, mask, *rest)

    monkeypatch.setattr(InterpreterBuilder, "create_atomic_rmw", watching)
    request.addfinalizer(lambda: torch.use_deterministic_algorithms(False))
    torch.use_deterministic_algorithms(ordered)
    arguments = EXAMPLES["algonquin"].arguments(rows=35, components=11)
    run_passes(EXAMPLES["algonquin"], arguments._replace(valid=torch.arange(35) % 32 == 0), "triton", "cpu")
    assert max(map(len, writers.values())) == (1 if ordered else 2)


@pytest.mark.slow
@needs_triton
def test_triton_in_its_interpreter():
    arguments = (
        "-m",
        "pytest",
        "-q",
        "--numprocesses=0",
        "-p",
        "no:cacheprovider",
        __file__,
        "-k",
        "values_and_gradients",
    )
    assert f"{sum(name in ON_CUDA for name, _ in CASES) + 7} passed" in python(*arguments, TRITON_INTERPRET="1")


@every
def test_opcheck(name):
    arguments = on_device(EXAMPLES[name].arguments(**SMALL[name][0]), "cpu", EXAMPLES[name].differentiable)
    torch.library.opcheck(getattr(torch.ops.torch_robust, name).default, (*arguments, "auto"))


@pytest.mark.parametrize("name", [name for name, example in EXAMPLES.items() if example.differentiable])
def test_a_backward_kernel_that_fails_gives_way_without_a_thread(name, monkeypatch):
    def launch(op, function, *arguments, launch=dispatch.Op._launch):
        return not function.endswith("_backward") and launch(op, function, *arguments)

    monkeypatch.setattr(dispatch.Op, "_launch", launch)
    monkeypatch.setattr(threading.Thread, "start", None)
    assert_agree(name, EXAMPLES[name].arguments(**SMALL[name][0]), "auto")


def test_without_its_compiler_no_op_is_entered(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch_robust.kernels.markov.cpu", None)
    monkeypatch.setattr(dispatch, "_broken", set())
    monkeypatch.setattr(dispatch.Op, "_launch", None)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            assert_agree("markov", EXAMPLES["markov"].arguments(), "auto")
    assert sum("markov.cpu failed" in str(warning.message) for warning in caught) == 1


def test_the_check_command_passes_and_names_what_does_not(monkeypatch, capsys):
    monkeypatch.setattr(check, "CASES", {"SARHMM": check.CASES["SARHMM"]})  # The others have tests of their own.
    monkeypatch.setattr(check, "PACKAGED", {})
    assert main(["check", "--device", "cpu"]) == 0
    table = capsys.readouterr().out
    assert table.count("| numba ") == 15 and f"torch {torch.__version__.split('+')[0]}" in table

    def slightly_wrong(arguments, outputs, d_outputs, gradients):
        right(arguments, outputs, d_outputs, gradients)
        _, d_initial, _ = gradients
        d_initial.mul_(1.01)

    right = importlib.import_module("torch_robust.kernels.markov.cpu").predict_backward
    monkeypatch.setattr("torch_robust.kernels.markov.cpu.predict_backward", slightly_wrong)
    assert main(["check", "--device", "cpu"]) == 1
    (line,) = (line for line in capsys.readouterr().out.splitlines() if "MISMATCH" in line)
    assert "markov" in line and "backward" in line

    monkeypatch.setattr("torch_robust.kernels.markov.cpu.predict_backward", None)
    assert main(["check", "--device", "cpu"]) == 1 and "FALLBACK: TypeError" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("fault", "trial"),
    [
        (lambda x: x * (1.1 if x.dtype == torch.float32 else 1), "forward"),
        (lambda x: x + (x - x.detach()) * (x.dtype == torch.float32), "backward"),
        (lambda x: x / (not torch.is_autocast_enabled("cpu")), "autocast"),
        (lambda x: x.view(7, 7) if x.dtype == torch.float32 else x, "forward: RuntimeError"),
    ],
)
def test_the_check_command_names_a_module_that_goes_wrong(monkeypatch, capsys, fault, trial):
    case = check.Case(torch.nn.Identity, lambda module, x, lengths: fault(x))
    for name, value in {"EXAMPLES": {"markov": EXAMPLES["markov"]}, "CASES": {"Odd": case}, "PACKAGED": {}}.items():
        monkeypatch.setattr(check, name, value)
    assert main(["check", "--device", "cpu"]) == 1 and f"FAILED {trial}" in capsys.readouterr().out
