"""The scan op. Its backward pass runs the recurrence again, so no state is kept for it."""

import torch

from torch_robust.kernels.runtime.dispatch import Op
from torch_robust.kernels.scan import reference
from torch_robust.kernels.scan.layout import Arguments, Outputs, new_state


def _empty_outputs(arguments: Arguments) -> Outputs:
    """The kernel writes every element."""
    inputs = arguments.inputs
    last = new_state(inputs, arguments.gated, 0 if arguments.both_ways else 1)
    return Outputs(inputs.new_empty(*inputs.shape[:-1], last.shape[-1]), last)


def _fits(arguments: Arguments) -> bool:
    """The kernel broadcasts nothing, and would read past a state of another stream's shape."""
    inputs, start, mask, _, gated, _ = arguments
    channels = inputs.shape[-1] // (3 if gated else 1)
    is_own_state = (start.shape[0], *start.shape[2:]) == (inputs.shape[0], *inputs.shape[2:-1], channels)
    return is_own_state and (mask is None or mask.shape == (*inputs.shape[:2], 1))


scan = Op(
    "scan",
    reference.scan,
    _empty_outputs,
    differentiable=True,
    dtypes=[torch.float32, torch.bfloat16, torch.float16],
    fits=_fits,
    on_cpu=False,
)
