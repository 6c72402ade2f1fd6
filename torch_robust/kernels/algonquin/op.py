"""The Algonquin ops. The backward pass recomputes each frame instead of storing it."""

import torch

from torch_robust.kernels.algonquin import reference
from torch_robust.kernels.algonquin.layout import Candidates, Shortlist, zero_outputs
from torch_robust.kernels.runtime.dispatch import Op


def _zero_shortlist(candidates: Candidates) -> Shortlist:
    valid = candidates.valid
    return Shortlist(valid.new_zeros(valid.shape[0], candidates.keep, dtype=torch.int64))


infer = Op("algonquin", reference.infer, zero_outputs, differentiable=True)
select = Op("algonquin_shortlist", reference.select, _zero_shortlist)
