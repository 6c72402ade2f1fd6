"""The device that a command runs on."""

import os
import warnings

import torch


def _failure(name: str) -> Exception | None:
    """A GPU can be listed and still fail, as one does that is too old for this build of torch."""
    try:
        ones = torch.ones(2, 2, device=torch.device(name))
        (ones @ ones).sum().item()
    except (RuntimeError, AssertionError, ImportError) as error:
        return error
    return None


def _take_own_gpu() -> None:
    """Under torchrun, "cuda" means another GPU to each process of a machine."""
    index = int(os.environ["LOCAL_RANK"])
    count = torch.cuda.device_count()
    if index >= count:
        raise ValueError(f"torchrun started more processes than this machine's {count} GPUs; start {count}, or use cpu")
    torch.cuda.set_device(index)


def choose_device(name: object) -> str:
    """``auto`` is CUDA if it works, and else the CPU. It is never Apple's MPS, where some modules cannot run."""
    if name in ("auto", "cuda") and "LOCAL_RANK" in os.environ and torch.cuda.is_available():
        _take_own_gpu()
    if name == "auto":
        if not torch.cuda.is_available():
            return "cpu"
        if error := _failure("cuda"):
            warnings.warn(f"CUDA does not work ({str(error).splitlines()[0]}); using the CPU", stacklevel=2)
        return "cpu" if error else "cuda"
    if _failure(str(name)):
        raise ValueError(f"device must be auto, cpu or a device that this machine has, such as cuda; got {name!r}")
    return str(name)
