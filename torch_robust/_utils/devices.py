"""The device that a command runs on."""

import torch


def choose_device(name: object) -> str:
    if name == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    try:
        torch.zeros(1, device=torch.device(str(name))).item()
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(
            f"device must be auto, cpu or a device that this machine has, such as cuda; got {name!r}"
        ) from None
    return str(name)
