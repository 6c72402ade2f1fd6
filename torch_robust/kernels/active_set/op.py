"""The active-set op. Its answer is discrete, so callers detach its arguments."""

import torch

from torch_robust.kernels.active_set import reference
from torch_robust.kernels.active_set.layout import MOST_CELLS, Arguments, Outputs
from torch_robust.kernels.runtime.dispatch import Op


def _zero_outputs(arguments: Arguments) -> Outputs:
    return Outputs(arguments.fixed.new_zeros(arguments.fixed.shape))


search = Op(
    "active_set_search",
    reference.search,
    _zero_outputs,
    dtypes=[torch.float32, torch.float64],
    fits=lambda arguments: arguments.offsets.is_cpu or arguments.offsets.shape[1] <= MOST_CELLS,
    opaque=True,
    exported=reference.search_by_operator,
)
