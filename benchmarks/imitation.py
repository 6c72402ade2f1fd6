"""An imitation of a GPU that computes on the CPU, and counts what a real one would be asked to do.

Within ``imitating()``, tensors on ``DEVICE`` hold values. They are not ``is_cpu``, so code takes its path for
accelerators, and they refuse to mix with the host's tensors, as CUDA's do.
"""

import collections
import contextlib
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

from benchmarks.launches import counting, is_launch
from torch_robust.kernels.runtime.dispatch import Op

DEVICE = torch.device("meta")

_WAITS = "_local_scalar_dense", "nonzero", "masked_select", "unique", "_unique", "bincount", "equal", "_linalg_check"
_INDEXING = "index", "index_put", "index_put_", "_index_put_impl_"

_unused: list[Tensor] = []  # The device's memory is freed where that does not count as the host's time.


class OnDevice(Tensor):
    is_meta = False
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held: Tensor) -> "OnDevice":
        layout = held.shape, held.stride(), held.storage_offset()
        tensor = Tensor._make_wrapper_subclass(cls, *layout, dtype=held.dtype, device=DEVICE)
        tensor.held = held
        return tensor

    def __del__(self) -> None:
        _unused.append(self.held)

    @classmethod
    def __torch_dispatch__(cls, *_: Any) -> Any:
        raise RuntimeError("the imitation has ended; copy results to the CPU within it")

    def tolist(self) -> Any:
        return self.cpu().tolist()

    def new_tensor(self, values: Any, dtype: torch.dtype | None = None) -> Tensor:
        return torch.tensor(values, dtype=dtype or self.dtype, device=DEVICE)


def _kernel_launches(function: Any, args: Any) -> int:
    """Of one of our ops, in its CUDA code."""
    shapes = tree_map_only(Tensor, lambda tensor: torch.empty_like(tensor, device="meta"), args)
    with counting() as counter:
        function(*shapes)
    return counter.operations.total()


class Imitation(TorchDispatchMode):
    """Sums operations, waits, copies to the device and the host's seconds, under whatever ``place`` returns."""

    def __init__(self, place: Callable[[], Hashable]) -> None:
        super().__init__()
        self.place = place
        self.counts: dict[Any, collections.Counter[str]] = collections.defaultdict(collections.Counter)
        self._resumed = time.thread_time()

    def total(self) -> collections.Counter[str]:
        return sum(self.counts.values(), collections.Counter())

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        seconds = time.thread_time() - self._resumed
        kwargs = kwargs or {}
        counts = self.counts[self.place()]
        tensors = [value for value in tree_leaves((args, kwargs)) if isinstance(value, Tensor)]
        if kwargs.get("device") == DEVICE or any(isinstance(tensor, OnDevice) for tensor in tensors):
            result = self._on_device(function, args, kwargs, tensors, counts)
        else:
            start = time.thread_time()
            result = function(*args, **kwargs)
            seconds += time.thread_time() - start
        _unused.clear()
        counts["seconds"] += seconds
        self._resumed = time.thread_time()
        return result

    def _on_device(self, function: Any, args: Any, kwargs: Any, tensors: list[Tensor], counts: Any) -> Any:
        name = function.overloadpacket.__name__
        target = args[0].device if name == "copy_" else kwargs.get("device") or DEVICE
        from_host = any(tensor.is_cpu and (tensor.dim() or "copy" in name) for tensor in tensors)
        masks = name in _INDEXING and any(index is not None and index.dtype == torch.bool for index in args[1])
        if from_host and name not in ("copy_", "_to_copy") and not (name in _INDEXING and not args[0].is_cpu):
            raise RuntimeError(f"{function} was given tensors of both the host and the device")
        counts["waits"] += target != DEVICE or masks or name.startswith(_WAITS)
        counts["copies"] += target == DEVICE and from_host

        held_args, held_kwargs = tree_map_only(OnDevice, lambda tensor: tensor.held, (args, kwargs))
        if "device" in kwargs:
            held_kwargs["device"] = torch.device("cpu")
        if function.namespace == "torch_robust":
            counts["operations"] += _kernel_launches(function, held_args)
        else:
            counts["operations"] += is_launch(function)
        result = function(*held_args, **held_kwargs)
        if target != DEVICE:
            return result
        result = tree_map_only(Tensor, OnDevice, result)
        return return_and_correct_aliasing(function, args, kwargs, result) if function._schema.is_mutable else result


def _through_host(make: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """torch would drop the values that it is given for the meta device."""
    return lambda *args, device=None, **kwargs: make(*args, **kwargs).to(device)


@contextlib.contextmanager
def imitating(place: Callable[[], Hashable] = lambda: None) -> Iterator[Imitation]:
    name_of = Op._module_name

    def module_name(op: Op, backend: str, arguments: Any) -> str:
        return name_of(op, backend if arguments[0].is_cpu else "triton", arguments)

    with (
        mock.patch.object(Op, "_module_name", module_name),
        mock.patch("torch.tensor", _through_host(torch.tensor)),
        mock.patch("torch.as_tensor", _through_host(torch.as_tensor)),
        mock.patch("torch.autocast", lambda *_, **__: contextlib.nullcontext()),
        mock.patch("torch.optim.adam._device_dtype_check_for_fused"),
        Imitation(place) as imitation,
    ):
        yield imitation
