"""Working under ``torch.func.grad``, ``vmap`` and their kin."""

import torch


def transformed() -> bool:
    """Whether such a transform is at work. torch has no public way to ask."""
    return torch._C._are_functorch_transforms_active()
