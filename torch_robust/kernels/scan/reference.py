"""The scan op in plain torch. It is also what a CPU runs, so that a packaged model has nothing to compile there."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import silu

from torch_robust._utils.padding import is_one_frame, zero_extended
from torch_robust._utils.precision import widened
from torch_robust._utils.transforms import transformed
from torch_robust.kernels.scan.layout import Arguments, Outputs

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


def recur(decay: Tensor, drive: Tensor, *, reverse: bool = False) -> Tensor:
    """Every ``state[t] = decay[t] * state[t - 1] + drive[t]``, starting from zero."""
    if drive.is_cpu and not torch.compiler.is_compiling() and not transformed():
        return _Sequential.apply(decay, drive, reverse)
    return _by_doubling(decay, drive, reverse)


def _states(decay: Tensor, drive: Tensor, start: Tensor, both_ways: bool) -> Tensor:
    if both_ways:
        decays = decay.chunk(2, -1)
        drives = drive.chunk(2, -1)
        return torch.cat([recur(decays[0], drives[0]), recur(decays[1], drives[1], reverse=True)], -1)
    if start.shape[1] == 0:
        return recur(decay, drive)
    if is_one_frame(drive):
        return drive.addcmul(decay, start)
    return recur(zero_extended(decay, 1, 0), torch.cat([start, drive], 1))[:, 1:]


def scan(arguments: Arguments) -> Outputs:
    inputs, start, mask, slowest, gated, both_ways = arguments
    if gated:
        logits, values, gates = inputs.chunk(3, -1)
        decay = slowest * widened(logits).sigmoid()
        drive = (1 - decay) * values
    else:
        drive = (1 - slowest) * widened(inputs)
        decay = torch.full_like(drive, slowest)
    if mask is not None:
        drive = drive * mask.reshape(mask.shape + (1,) * (drive.dim() - 3))
    states = _states(decay, drive, start, both_ways)
    outputs = states.to(inputs.dtype) * silu(gates) if gated else states.to(inputs.dtype)
    if both_ways:
        return Outputs(outputs, torch.empty_like(start))
    return Outputs(outputs, states if is_one_frame(states) else states[:, -1:].clone())
