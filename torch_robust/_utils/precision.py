"""Keeping sensitive arithmetic finite, and in float32 or better."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])


def widened(tensor: Tensor) -> Tensor:
    """Half precision becomes float32; float64 stays."""
    return tensor if tensor.dtype == torch.float64 else tensor.float()


def safe_log(probabilities: Tensor) -> Tensor:
    """A logarithm that stays finite at zero, yet so low there that no evidence outweighs it."""
    return torch.where(probabilities > 0, probabilities.clamp_min(1e-30).log(), -1e9)


def floored_softmax(logits: Tensor) -> Tensor:
    """Softmax over the last axis that stops at exp(-40), because denormal numbers make later products slow."""
    return logits.log_softmax(-1).clamp_min(-40).exp()


def full_precision(function: Function) -> Function:
    """Run with autocast off: log-likelihoods do not survive half-precision matrix products."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        tensors = [value for value in (*args, *kwargs.values()) if isinstance(value, Tensor)]
        device = tensors[0].device.type if tensors else "meta"
        if device == "meta" or not torch.is_autocast_enabled(device):
            return function(*args, **kwargs)
        with torch.autocast(device, enabled=False):
            return function(*args, **kwargs)

    return cast(Function, wrapper)
