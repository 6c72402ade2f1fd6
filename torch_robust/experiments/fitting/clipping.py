"""Gradient clipping for each item of a batch on its own.

The gradients of training scenes are heavy-tailed: in a batch of eight, one or two drown out the rest.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn


class _Clip(torch.autograd.Function):
    """The identity, whose gradients are scaled down to a joint norm of at most ``limit``."""

    @staticmethod
    def forward(ctx: Any, limit: float, *weights: Tensor) -> tuple[Tensor, ...]:
        ctx.limit = limit
        return tuple(weight.view_as(weight) for weight in weights)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        scale = (ctx.limit / nn.utils.get_total_norm(gradients)).clamp_max(1)
        return None, *(scale * gradient for gradient in gradients)


def clipped(module: nn.Module, limit: float) -> Callable[..., Tensor]:
    """``module`` as a function whose results pass its weights a gradient with a norm of at most ``limit``."""
    names, weights = zip(*module.named_parameters(), strict=True)
    views = dict(zip(names, _Clip.apply(limit, *weights), strict=True))
    return lambda *arguments: torch.func.functional_call(module, views, arguments)
