"""Gradient clipping for each scene on its own, in one pass over the batch.

Gradients are heavy-tailed: without this, one or two scenes in eight drown out the rest. A scene is measured by the
gradient of the last layer's weights, which is about half that of all the weights. The gradient at the outputs is no
guide: that of a quiet recording is small, but points the same way in every frame.
"""

import copy
from typing import Any

import torch
from torch import Tensor, nn


class _Clip(torch.autograd.Function):
    """Passes on the ``(scenes, ..., size)`` outputs of a linear layer, and scales their gradient."""

    @staticmethod
    def forward(ctx: Any, outputs: Tensor, inputs: Tensor, limit: float) -> Tensor:
        ctx.save_for_backward(inputs)
        ctx.limit = limit / len(outputs)  # The loss is a mean over the scenes.
        return outputs.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        (inputs,) = ctx.saved_tensors
        rows = gradient.flatten(1, -2)
        of_weights = rows.mT @ inputs.flatten(1, -2).to(rows.dtype)
        norms = torch.linalg.vector_norm(of_weights, dim=(1, 2), keepdim=True)
        return (rows * (ctx.limit / norms).clamp_max(1)).view_as(gradient), None, None


def clipped_by_scene(network: nn.Module, limit: float) -> nn.Module:
    """A twin for training that shares the weights. The network's last ``nn.Linear`` must give its outputs."""
    twin = copy.deepcopy(network, {id(tensor): tensor for tensor in (*network.parameters(), *network.buffers())})
    layers = [layer for layer in twin.modules() if isinstance(layer, nn.Linear)]
    if not layers:
        raise ValueError(f"scene_clip_norm needs a network that ends in nn.Linear, unlike {type(network).__name__}")
    layers[-1].register_forward_hook(lambda _, inputs, outputs: _Clip.apply(outputs, inputs[0], limit))
    return twin.train()
