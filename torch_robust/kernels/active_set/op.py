"""The active-set op. Its answer is discrete, so callers detach its arguments."""

import torch

from torch_robust.kernels.active_set import reference
from torch_robust.kernels.active_set.layout import Arguments, Outputs
from torch_robust.kernels.runtime.dispatch import Op


def _zero_outputs(arguments: Arguments) -> Outputs:
    return Outputs(arguments.fixed.new_zeros(arguments.fixed.shape))


search = Op(
    "active_set", reference.search, _zero_outputs, devices=["cpu"], dtypes=[torch.float32, torch.float64], opaque=True
)
