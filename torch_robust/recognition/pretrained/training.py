"""What training needs of a Transformers model that stays in evaluation mode."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import nn
from transformers.modeling_layers import GradientCheckpointingLayer


def fix(module: nn.Module, name: str) -> None:
    """Turn a parameter into a buffer, which is still saved, but which no ``requires_grad_()`` reaches."""
    value = getattr(module, name).detach()
    delattr(module, name)
    module.register_buffer(name, value)


def checkpointed(layer: Any, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """The result of ``function``, which is computed again in the backward pass if the layer is set to that."""
    if layer.gradient_checkpointing and torch.is_grad_enabled():
        return layer._gradient_checkpointing_func(functools.partial(function, **kwargs), *args)
    return function(*args, **kwargs)


@contextlib.contextmanager
def checkpointing(model: nn.Module) -> Iterator[None]:
    """Honour ``gradient_checkpointing_enable()``. Transformers does so only in training mode, with dropout."""
    layers = [module for module in model.modules() if isinstance(module, GradientCheckpointingLayer)]
    layers = [layer for layer in layers if layer.gradient_checkpointing and not layer.training]
    for layer in layers:
        vars(layer)["forward"] = functools.partial(checkpointed, layer, layer.forward)
    try:
        yield
    finally:
        for layer in layers:
            vars(layer).pop("forward", None)
