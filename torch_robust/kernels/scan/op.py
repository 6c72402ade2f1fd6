"""The scan op. Its backward pass runs the recurrence again, so no state is kept for it."""

import torch

from torch_robust.kernels.runtime.dispatch import Op
from torch_robust.kernels.scan import reference
from torch_robust.kernels.scan.layout import Arguments, Gradients, Outputs, new_state


def _empty_outputs(arguments: Arguments) -> Outputs:
    """The kernel writes every element."""
    inputs = arguments.inputs
    last = new_state(inputs, arguments.gated, 0 if arguments.both_ways else 1)
    return Outputs(inputs.new_empty(*inputs.shape[:-1], last.shape[-1]), last)


scan = Op(
    "scan",
    reference.scan,
    _empty_outputs,
    gradients=Gradients,
    dtypes=[torch.float32, torch.bfloat16, torch.float16],
    on_cpu=False,
)
