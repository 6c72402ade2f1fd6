"""Running averages along the second axis, of a whole recording or of a stream."""

import torch
from torch import Tensor

from torch_robust.frontends.history import History
from torch_robust.kernels.scan.layout import SLOWEST_DECAY, Arguments, new_state
from torch_robust.kernels.scan.op import scan


def _scanned(
    name: str, inputs: Tensor, mask: Tensor | None, decay: float, gated: bool, history: History | None
) -> Tensor:
    before = None if history is None else history.recall(name)
    start = new_state(inputs, gated, 0) if before is None else before
    outputs, last = scan(Arguments(inputs, start, mask, decay, gated, both_ways=history is None))
    if history is not None:
        history.keep(name, last)
    return outputs


def running_average(name: str, values: Tensor, decay: float, history: History) -> Tensor:
    """Of the frames so far, going on from the state that ``history`` keeps under ``name``."""
    return _scanned(name, values, None, decay, False, history)


def two_sided_averages(values: Tensor, decay: float) -> tuple[Tensor, ...]:
    """That of the frames so far, and that of the frames still to come."""
    return _scanned("", torch.cat([values, values], -1), None, decay, False, None).chunk(2, -1)


def gated_averages(projections: Tensor, mask: Tensor | None, history: History | None) -> Tensor:
    """From logits, values and gates on the last axis. With no history to keep, half of the channels run backwards."""
    return _scanned("state", projections, mask if history is None else None, SLOWEST_DECAY, True, history)
