"""The benchmark for GPUs, on a CPU. A slip in it would waste a GPU's time."""

import importlib
import inspect
import sys
import time

import pytest
from torch import nn

from tests.helpers import PUBLIC, ROOT, python

UNTIMED = {"FrontEnd", "WordModels", "StreamingEnhancer", "PretrainedRecognizer"}  # Parts, or timed by the commands.


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("gpu")


def test_every_public_module_is_timed(gpu):
    modules = {name for name, kind in PUBLIC.items() if inspect.isclass(kind) and issubclass(kind, nn.Module)}
    timed = {name.split()[0] for name in gpu.CASES}
    assert {name for name in modules - timed if not name.endswith("System")} == UNTIMED


def test_timing_goes_on_behind_a_failure_and_a_hang(gpu):
    program = (
        "import json, sys, time\n"
        "for name in sys.argv[1:]:\n"
        "    assert name != 'broken', 'no kernel'\n"
        "    time.sleep(600 * (name == 'hung'))\n"
        "    print(json.dumps({name: {}}))"
    )
    names = ["first", "broken", "second", "hung", "late"]
    rows, failures = gpu.times([sys.executable, "-c", program], names, time.monotonic() + 5)
    assert list(rows) == ["first", "second"]
    assert [result.failure for result in failures.values()] == [
        "status 1: AssertionError: no kernel",
        "it ran out of time",
        "no time was left",
    ]


def test_a_fallback_or_a_wait_is_a_failure(gpu):
    warning = "print('the kernel in x failed; using the slower torch reference')"
    assert gpu.run([sys.executable, "-c", warning], time.monotonic() + 60).failure == "a kernel failed"
    rows = {name: {"batch forward": {"waits": waits}} for name, waits in (("EnvEM", 1), ("Splice", 0))}
    assert list(gpu.waiting(rows)) == ["EnvEM"]


@pytest.mark.slow
def test_every_case_has_a_result_with_a_gradient(gpu):
    cases = importlib.import_module("gpu_cases")
    batch = cases.noisy_batch(2, 1.5).to("meta")
    clean = cases.noisy_batch(2, 1.5).clean
    for name, case in cases.CASES.items():
        assert name == cases.YARDSTICK or case.forward(case.make(clean).to("meta"), batch).requires_grad, name


@pytest.mark.slow
def test_the_small_setting_passes(recordings, tiny_recognizers, tmp_path):
    options = "--small", "--device=cpu", "--slowness=3", f"--recognizer={tiny_recognizers['whisper']}"
    python("benchmarks/gpu.py", *options, f"--output={tmp_path}")
    report = (tmp_path / "report.md").read_text()
    assert report.count("| ok |") == 8 and "| AlgonquinLayer |" in report and "times as fast" in report
