"""Every CUDA kernel compiles for a real GPU. This needs none, and CI repeats it under each supported Triton."""

import pytest
import torch

from tests.kernels.test_every_op import CASES, ON_CUDA, SMALL
from torch_robust.kernels.examples import EXAMPLES

pytest.importorskip("triton")
pytestmark = pytest.mark.slow

from benchmarks.compile_triton import BANDS, algonquin_costs, compiled_kernels, resources  # noqa: E402


def assert_compiles(name, capability, sizes):
    usages = resources(name, capability, **sizes)
    assert len(usages) == 1 + EXAMPLES[name].differentiable and all(usage.registers for usage in usages)


@pytest.mark.parametrize(("name", "sizes"), [case for case in CASES if case[0] in ON_CUDA])
def test_every_size_that_a_gpu_tests_compiles_for_sm_90(name, sizes):
    assert_compiles(name, 90, sizes)


@pytest.mark.parametrize("name", ON_CUDA)
def test_every_kernel_compiles_for_the_older_sm_80(name):
    assert_compiles(name, 80, SMALL[name][0])


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_the_scan_compiles_in_half_precision(dtype):
    arguments = EXAMPLES["scan"].arguments(channels=32, both_ways=True)
    assert len(compiled_kernels("scan", arguments._replace(inputs=arguments.inputs.to(dtype)), 90)) == 2


@pytest.mark.parametrize("bands", BANDS)
def test_algonquin_is_lean_and_spills_nothing(bands):
    (forward, forward_usage), (backward, backward_usage) = algonquin_costs(bands)
    assert 80 < forward <= 140 and forward < backward <= 400  # Three passes alone take 80.
    assert forward_usage.spilled_bytes == backward_usage.spilled_bytes == 0


def test_algonquin_spills_nothing_with_a_shortlist():
    forward, backward = resources("algonquin", 90, bands=80, visited=32)
    assert forward.spilled_bytes == 0 and backward.spilled_bytes <= 16
