"""The first-order recurrence ``state[t] = decay[t] * state[t - 1] + drive[t]`` along the second axis."""

from typing import Any

import torch
from torch import Tensor

from torch_robust.frontends.history import History, is_one_frame, zero_extended

SLOWEST_DECAY = 0.99
"""No decay may exceed this. A state so forgets within seconds, and a stream cannot drift."""
_DOUBLINGS = 11  # They span 2048 frames, after which the slowest decay has left 1e-9.


def _earlier(frames: Tensor, step: int, reverse: bool) -> Tensor:
    """Each frame's predecessor ``step`` frames away, or zero."""
    if reverse:
        return zero_extended(frames, 0, step)[:, step:]
    return zero_extended(frames, step, 0)[:, :-step]


class _Sequential(torch.autograd.Function):
    """A loop over the frames, which touches each value once. On a CPU that is the fastest way."""

    @staticmethod
    def forward(ctx: Any, decay: Tensor, drive: Tensor, reverse: bool) -> Tensor:
        states = drive.clone()
        order = slice(None, None, -1 if reverse else 1)
        frames = states.unbind(1)[order]
        for before, frame, factor in zip(frames, frames[1:], decay.unbind(1)[order][1:], strict=False):
            frame.addcmul_(factor, before)
        ctx.reverse = reverse
        ctx.save_for_backward(decay, states)
        return states

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        decay, states = ctx.saved_tensors
        backwards = not ctx.reverse
        total = _Sequential.apply(_earlier(decay, 1, backwards), gradient, backwards)
        return total * _earlier(states, 1, ctx.reverse), total, None


def _by_doubling(decay: Tensor, drive: Tensor, reverse: bool) -> Tensor:
    """The parallel scan of Hillis and Steele (1986). Its operations are few, and the same for every length."""
    for doubling in range(_DOUBLINGS):
        drive = drive.addcmul(decay, _earlier(drive, 1 << doubling, reverse))
        decay = decay * _earlier(decay, 1 << doubling, reverse)
    return drive


def scan(decay: Tensor, drive: Tensor, *, reverse: bool = False) -> Tensor:
    """Every state, starting from zero. With ``reverse``, time runs from the last frame to the first."""
    if drive.device.type == "cpu" and not torch.compiler.is_compiling():
        return _Sequential.apply(decay, drive, reverse)
    return _by_doubling(decay, drive, reverse)


def continued_scan(name: str, decay: Tensor, drive: Tensor, history: History) -> Tensor:
    """``scan``, starting from the state that ``history`` keeps under ``name``."""
    before = history.recall(name)
    if before is None:
        states = scan(decay, drive)
    elif is_one_frame(drive):
        states = drive.addcmul(decay, before)
    else:
        states = scan(zero_extended(decay, 1, 0), torch.cat([before, drive], 1))[:, 1:]
    history.keep(name, states if is_one_frame(drive) else states[:, -1:].clone())
    return states
