"""The operations that a module starts on CUDA's path, and the memory that they move. It needs no GPU.

    python benchmarks/launches.py [--list] [NAME ...]

The batch is 32 utterances of 10 s, on the meta device, where waiting for a value raises. An operation is one of our
kernels or one of torch's operators, but no view or bare allocation. A sort or a solver takes several launches.
"Kept" is what the forward pass keeps for the backward pass.
"""

import argparse
import collections
import contextlib
from collections.abc import Iterator
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_robust.kernels.runtime import dispatch

_FREE = "empty", "new_empty", "_unsafe_view", "detach_", "promote_types"


def is_launch(function: Any) -> bool:
    return not function.is_view and not function.overloadpacket.__name__.startswith(_FREE)


def _bytes(values: Any) -> int:
    """An expanded axis counts once."""
    tensors = [value for value in tree_leaves(values) if isinstance(value, torch.Tensor)]
    return sum(min(tensor.nbytes, tensor.untyped_storage().nbytes()) for tensor in tensors)


class Launches(TorchDispatchMode):
    """Counts by name, down into our ops' CUDA code."""

    def __init__(self) -> None:
        super().__init__()
        self.operations: collections.Counter[str] = collections.Counter()
        self.bytes: collections.Counter[str] = collections.Counter()

    def note(self, name: str, tensors: Any) -> None:
        self.operations[name] += 1
        self.bytes[name] += _bytes(tensors)

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function.namespace == "torch_robust":
            with self:
                return function._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args)
        result = function(*args, **(kwargs or {}))
        if is_launch(function):
            self.note(function.overloadpacket.__name__, (args, result))
        return result


@contextlib.contextmanager
def taking_cuda_kernels() -> Iterator[None]:
    """On every device. None may fail."""
    name_of = dispatch.Op._module_name
    with (
        mock.patch.object(dispatch.Op, "_module_name", lambda op, _, arguments: name_of(op, "triton", arguments)),
        mock.patch.object(dispatch, "_retreating", lambda *_: contextlib.nullcontext()),
        mock.patch.object(dispatch, "_broken", set()),
    ):
        yield


@contextlib.contextmanager
def counting() -> Iterator[Launches]:
    counter = Launches()

    def launch(kernel: Any, *arguments: Any, **settings: Any) -> None:
        counter.note(kernel.fn.__module__.split(".")[-2] + " kernel", (arguments, settings))

    with taking_cuda_kernels(), mock.patch("triton.JITFunction.run", launch), counter:
        yield counter


@contextlib.contextmanager
def keeping() -> Iterator[set[torch.UntypedStorage]]:
    storages = set()

    def note(tensor: torch.Tensor) -> torch.Tensor:
        storages.add(tensor.untyped_storage())
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        yield storages


def main() -> None:
    from gpu_cases import CASES, YARDSTICK, noisy_batch

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=[name for name in CASES if name != YARDSTICK])
    parser.add_argument("--list", action="store_true", help="also list the operations")
    arguments = parser.parse_args()
    batch = noisy_batch(32, 10)
    print("| Module | Forward | GB | Backward | GB | Kept, GB |\n|---|---|---|---|---|---|")
    for name in arguments.names:
        case = CASES[name]
        module = case.make(batch.clean[:1]).to("meta")
        inputs = batch.to("meta")
        with torch.no_grad(), counting() as forward:
            case.forward(module, inputs)
        with counting(), keeping() as kept:
            total = case.forward(module, inputs).sum()
        with counting() as backward:
            total.backward()
        cells = [f"{each.operations.total()} | {each.bytes.total() / 1e9:.1f}" for each in (forward, backward)]
        print("|", name, "|", " | ".join(cells), f"| {sum(each.nbytes() for each in kept) / 1e9:.1f} |", flush=True)
        for each in (forward, backward) if arguments.list else ():
            print(*(f"{key} {each.operations[key]} ({size / 1e9:.1f})" for key, size in each.bytes.most_common()))


if __name__ == "__main__":
    main()
