"""The device that a command runs on."""

import os
import warnings

import torch

from torch_robust._utils import processes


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


def _automatic_device() -> str:
    """Processes on different kinds of device would wait for each other in different back ends, so all must agree."""
    listed = torch.cuda.is_available()
    error = _failure("cuda") if listed else "no GPU was found"
    causes = processes.gather(None if error is None else str(error).partition("\n")[0])
    failed = [rank for rank, cause in enumerate(causes) if cause is not None]
    if not failed:
        return "cuda"
    if len(failed) < len(causes):
        raise ValueError(
            f"CUDA works in some processes, but not in that of rank {failed[0]} ({causes[failed[0]]}); "
            "leave that GPU or machine out, or set the device to cpu"
        )
    if listed:
        warnings.warn(f"CUDA does not work ({causes[processes.rank()]}); using the CPU", stacklevel=3)
    return "cpu"


def choose_device(name: object) -> str:
    """``auto`` is CUDA if it works, and else the CPU. It is never Apple's MPS, where some modules cannot run."""
    if name in ("auto", "cuda") and "LOCAL_RANK" in os.environ and torch.cuda.is_available():
        _take_own_gpu()
    if name == "auto":
        return _automatic_device()
    if _failure(str(name)):
        raise ValueError(f"device must be auto, cpu or a device that this machine has, such as cuda; got {name!r}")
    return str(name)
