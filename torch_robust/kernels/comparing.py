"""Running an example on a back end, and how far its results lie from the reference's."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_robust.kernels.examples import Example
from torch_robust.kernels.slds.layout import IMPOSSIBLE

TOLERANCE = 1e-3


class Pass(NamedTuple):
    results: list[Tensor]
    """Outputs or gradients, on the CPU."""
    seconds: float


def on_device(arguments: Any, device: str, tracked: bool) -> Any:
    def moved(name: str, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        has_gradient = tracked and value.is_floating_point() and name != "mask"
        return value.detach().to(device, copy=True).requires_grad_(has_gradient)

    return arguments._make(moved(*field) for field in arguments._asdict().items())


def run_passes(example: Example, arguments: Any, backend: str, device: str) -> list[Pass]:
    """Forward and, if the op has one, backward from the same random gradients every time."""
    arguments = on_device(arguments, device, example.differentiable)
    # Covariances vary only symmetrically, so only that part of their gradient means anything.
    matrices = {name: value for name, value in arguments._asdict().items() if name.endswith("covariances")}
    symmetric = arguments._replace(**{name: (value + value.mT) / 2 for name, value in matrices.items()})
    start = time.perf_counter()
    outputs = example.call(symmetric, backend)
    passes = [Pass([output.detach().cpu() for output in outputs], time.perf_counter() - start)]
    if example.differentiable:
        generator = torch.Generator().manual_seed(0)
        tracked = [output for output in outputs if output.requires_grad]
        d_outputs = [torch.randn(output.shape, generator=generator).to(output) for output in tracked]
        inputs = [value for value in arguments if isinstance(value, Tensor) and value.requires_grad]
        start = time.perf_counter()
        gradients = torch.autograd.grad(tracked, inputs, d_outputs, materialize_grads=True)
        passes.append(Pass([gradient.cpu() for gradient in gradients], time.perf_counter() - start))
    return passes


@torch.no_grad()
def largest_error(results: Sequence[Tensor], expected: Sequence[Tensor]) -> float:
    """Relative to each tensor's largest value. Whole numbers must be equal, and NaN counts as infinitely wrong."""
    errors = [0.0]
    for result, reference in zip(results, expected, strict=True):
        if not reference.is_floating_point():
            errors.append(float((result != reference).any()))
        elif reference.numel():
            possible = reference > IMPOSSIBLE / 2
            scale = torch.where(possible, reference.abs(), 0).max().clamp_min(1e-3)
            difference = torch.where(possible | ~(result < IMPOSSIBLE / 2), result - reference, 0)
            errors.append(float((difference.abs().max() / scale).nan_to_num(torch.inf, torch.inf)))
    return max(errors)
