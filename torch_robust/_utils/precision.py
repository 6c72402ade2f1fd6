"""Keeping sensitive arithmetic finite, and in float32 or better."""

import functools
from typing import Any, cast

import torch
from torch import Tensor, nn

from torch_robust._utils.products import Function, with_full_products


def widened(tensor: Tensor) -> Tensor:
    """Half precision becomes float32; float64 stays."""
    return tensor if tensor.dtype == torch.float64 else tensor.float()


def has_float64(device: torch.device) -> bool:
    return device.type != "mps"


def has_bfloat16(device: torch.device) -> bool:
    """In hardware. Where it is emulated, it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()


def widest(tensor: Tensor) -> Tensor:
    """Float64 where the device has it, for arithmetic that float32 serves less well."""
    return tensor.double() if has_float64(tensor.device) else tensor.float()


def require_float64(user: str, device: torch.device) -> None:
    """For arithmetic that float32 cannot serve."""
    if not has_float64(device):
        raise ValueError(f'{user} needs float64, which {device.type} lacks; run it on the CPU, after .to("cpu")')


def safe_log(probabilities: Tensor) -> Tensor:
    """A logarithm that stays finite at zero, yet so low there that no evidence outweighs it."""
    return torch.where(probabilities > 0, probabilities.clamp_min(1e-30).log(), -1e9)


def floored_softmax(logits: Tensor) -> Tensor:
    """Softmax over the last axis that stops at exp(-40), because denormal numbers make later products slow."""
    return logits.log_softmax(-1).clamp_min(-40).exp()


def floored_logsumexp(logits: Tensor, dims: int | tuple[int, ...]) -> Tensor:
    """Its terms stop at exp(-30) of the largest, because underflow is slow."""
    peak = logits.detach().amax(dims, keepdim=True)
    return (logits - peak).clamp_min(-30).exp().sum(dims).log() + peak.squeeze(dims)


def full_precision(function: Function) -> Function:
    """Run without autocast or TF32: log-likelihoods do not survive rounded matrix products."""
    function = with_full_products(function)

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        tensors = [value for value in (*args, *kwargs.values()) if isinstance(value, Tensor)]
        if not tensors and args and isinstance(args[0], nn.Module):  # Fitting takes lists, and the module's device.
            tensors = [*args[0].parameters(), *args[0].buffers()]
        device = tensors[0].device.type if tensors else "meta"
        if device == "meta" or not torch.is_autocast_enabled(device):
            return function(*args, **kwargs)
        with torch.autocast(device, enabled=False):
            return function(*args, **kwargs)

    return cast(Function, wrapper)
