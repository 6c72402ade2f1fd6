"""Every module on a device, as users run it, against the CPU in float64."""

import contextlib
import copy
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_robust.commands.check.cases import Case, loss
from torch_robust.kernels.comparing import largest_error

_TOLERANCE = 1e-2  # A wrong result is off by far more, and some gradients of iterated estimates by a tenth of this.
_NETWORK_TOLERANCE = 0.1  # Under autocast, which only networks follow.


class Outcome(NamedTuple):
    trial: str
    error: float | None
    seconds: float
    failure: str | None


def _vector(parameters: list[nn.Parameter]) -> Tensor:
    return torch.cat([parameter.detach().flatten() for parameter in parameters])


class _Run:
    """A copy of a module with its input, on one device."""

    def __init__(self, case: Case, drawn: tuple[nn.Module, Tensor, Tensor], device: str, dtype: torch.dtype) -> None:
        module, batch, lengths = drawn
        self.case = case
        self.module = copy.deepcopy(module).to(device, dtype)
        self.batch = batch.to(device, dtype, copy=True).requires_grad_()
        self.lengths = lengths.to(device)

    def forward(self) -> list[Tensor]:
        return self.case.outputs(self.module, self.batch, self.lengths)

    def backward(self) -> list[Tensor]:
        return list(torch.autograd.grad(loss(self.forward()), self.batch))

    def under_autocast(self) -> list[Tensor]:
        is_old_gpu = self.batch.is_cuda and not torch.cuda.is_bf16_supported(including_emulation=False)
        with torch.autocast(self.batch.device.type, torch.float16 if is_old_gpu else torch.bfloat16):
            return self.forward()

    def without_waiting(self) -> list[Tensor]:
        torch.cuda.set_sync_debug_mode("error")
        try:
            torch.autograd.grad([output.sum() for output in self.forward() if output.requires_grad], self.batch)
        finally:
            torch.cuda.set_sync_debug_mode("default")
        return []

    def trained(self) -> list[Tensor]:
        """What one step of gradient descent adds to the parameters, all in one vector."""
        parameters = [parameter for parameter in self.module.parameters() if parameter.requires_grad]
        before = _vector(parameters)
        loss(self.forward()).backward()
        torch.optim.SGD(parameters, lr=1.0).step()
        return [_vector(parameters) - before]


def _outcome(trial: str, call: Callable[[], list[Tensor]], expected: list[Tensor], tolerance: float) -> Outcome:
    start = time.perf_counter()
    try:
        found = [result.detach().cpu() for result in call()]
    except Exception as failure:
        lines = str(failure).strip().splitlines() or [""]
        return Outcome(trial, None, time.perf_counter() - start, f"{type(failure).__name__}: {lines[0]}")
    seconds = time.perf_counter() - start
    error = largest_error(found, expected)
    return Outcome(trial, error, seconds, None if error <= tolerance else "it differs from the CPU")


def outcomes(case: Case, device: str) -> Iterator[Outcome]:
    torch.manual_seed(0)
    drawn = case.draw()
    reference = _Run(case, drawn, "cpu", torch.float64)
    run = _Run(case, drawn, device, torch.float32)
    # Convolutions round to TF32 by default, which is the user's choice and no fault of the device.
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        with contextlib.suppress(Exception):  # The first run compiles. A failure is reported from the next.
            run.backward()
        expected = reference.forward()
        yield _outcome("forward", run.forward, expected, _TOLERANCE)
        yield _outcome("backward", run.backward, reference.backward(), _TOLERANCE)
        yield _outcome("autocast", run.under_autocast, expected, _NETWORK_TOLERANCE if case.has_network else _TOLERANCE)
        if run.batch.is_cuda:
            yield _outcome("no waiting", run.without_waiting, [], 0)
        if any(parameter.requires_grad for parameter in run.module.parameters()):
            yield _outcome("training", run.trained, reference.trained(), _TOLERANCE)
