"""Running averages and moving windows along the second axis, of a whole recording or of a stream."""

from collections.abc import Callable

import torch
from einops import rearrange
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from torch_robust._utils.padding import is_one_frame
from torch_robust.frontends.stream_state import StreamState
from torch_robust.kernels.scan.layout import SLOWEST_DECAY, Arguments, new_state
from torch_robust.kernels.scan.op import scan


def _scanned(
    name: str, inputs: Tensor, mask: Tensor | None, decay: float, gated: bool, state: StreamState | None
) -> Tensor:
    before = None if state is None else state.recall(name)
    start = new_state(inputs, gated, 0) if before is None else before
    outputs, last = scan(Arguments(inputs, start, mask, decay, gated, both_ways=state is None))
    if state is not None:
        state.keep(name, last)
    return outputs


def running_average(name: str, values: Tensor, decay: float, state: StreamState | None) -> Tensor:
    """That of the frames so far. With no ``state`` to go on from, that of the frames still to come is added."""
    if state is None:
        past, future = _scanned(name, torch.cat([values, values], -1), None, decay, False, None).chunk(2, -1)
        return past + future
    return _scanned(name, values, None, decay, False, state)


def gated_averages(projections: Tensor, mask: Tensor | None, state: StreamState | None) -> Tensor:
    """From logits, values and gates on the last axis. With no state to keep, half of the channels run backwards."""
    return _scanned("state", projections, mask if state is None else None, SLOWEST_DECAY, True, state)


def _pooled(pool: Callable[..., Tensor], frames: Tensor, span: int) -> Tensor:
    """Over time, as an image whose channels lie innermost in memory, which is the fast layout."""
    image = rearrange(frames[:, None], "batch row time size -> batch size row time")
    return rearrange(pool(image, (1, span), 1), "batch size row time -> batch row time size").squeeze(1)


def moving_mean(frames: Tensor, span: int) -> Tensor:
    """Of each ``span`` frames in a row of ``(batch, time, size)``. Unlike a cumulative sum, it loses no precision."""
    return frames.mean(1, keepdim=True) if is_one_frame(frames, before=span - 1) else _pooled(avg_pool2d, frames, span)


def moving_maximum(frames: Tensor, span: int) -> Tensor:
    """Likewise."""
    return frames.amax(1, keepdim=True) if is_one_frame(frames, before=span - 1) else _pooled(max_pool2d, frames, span)
