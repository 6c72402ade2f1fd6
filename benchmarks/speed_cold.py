"""The wait for a first result, with an empty kernel cache. Run it through speed.py."""

import functools
import os
import subprocess
import sys
import tempfile

from measure import seconds

from torch_robust.kernels.examples import EXAMPLES

PROGRAM = """
import sys, time
from torch_robust.kernels.comparing import run_passes
from torch_robust.kernels.examples import EXAMPLES

example = EXAMPLES[sys.argv[1]]
print(", ".join(f"{one.seconds:.1f} s" for one in run_passes(example, example.arguments(), "numba", "cpu")))
"""
README = """
import torch, torch_robust
torch_robust.RobustFrontEnd.pretrained(sample_rate=16000, name="general")(0.1 * torch.randn(4, 16000))
"""


def run_cold(*arguments: str) -> str:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        return subprocess.check_output(
            [sys.executable, "-c", *arguments], env=environment, stderr=subprocess.DEVNULL, text=True
        )


def cold(device: str) -> None:
    print(f"the README's example, with imports: {seconds(functools.partial(run_cold, README)):.1f} s")
    for name in EXAMPLES:
        print(f"{name}, forward and then any backward: {run_cold(PROGRAM, name).strip()}", flush=True)
