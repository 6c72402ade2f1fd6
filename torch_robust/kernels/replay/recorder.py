"""From a function of small float32 tensors to a program for the kernel, where an operation starts in nanoseconds.

A value that depends on the inputs is known by the address of each element. An operation that only moves values runs on
those addresses, so nothing is copied until an operation that computes needs its operands in a row.
"""

import collections
import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from einops import rearrange
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.weak import WeakIdKeyDictionary

from torch_robust.kernels.replay import cpu
from torch_robust.kernels.runtime.lanes import WIDTH, vectors

_PAGE = 1 << 32  # Each buffer's addresses begin at a multiple. Address 0 holds the zero of padding.
_COPIES = "_to_copy", "_unsafe_view", "cat", "clone", "constant_pad_nd", "stack"
_ELEMENTWISE = {
    **{"add": cpu.ADD, "sub": cpu.SUBTRACT, "mul": cpu.MULTIPLY, "bitwise_and": cpu.MULTIPLY, "div": cpu.DIVIDE},
    **{"maximum": cpu.MAXIMUM, "clamp_min": cpu.MAXIMUM, "minimum": cpu.MINIMUM, "clamp_max": cpu.MINIMUM},
    **{"gt": cpu.GREATER, "exp": cpu.EXP, "log": cpu.LOG},
}


def _reduced(combine: Callable[..., Tensor], values: Tensor, axes: list[int], keep: bool = False) -> Tensor:
    (axis,) = axes
    rows = values.movedim(axis, 0)
    while half := len(rows) // 2:
        rows = torch.cat([combine(rows[:half], rows[half : 2 * half]), rows[2 * half :]])
    return rows[0].unsqueeze(axis) if keep else rows[0]


def _normalised(values: Tensor, _: Any, weight: None, bias: None, epsilon: float) -> tuple[Tensor, ...]:
    centred = values - values.mean(-1, keepdim=True)
    scale = (-0.5 * (centred.square().mean(-1, keepdim=True) + epsilon).log()).exp()
    return centred * scale, scale, scale  # Only a backward pass would read the last two.


def _softplus(x: Tensor) -> Tensor:
    return x.relu() + (1 + (-x.abs()).exp()).log()


# In terms of other operations. Truth values are 0 and 1.
_COMPOSED: dict[str, Callable[..., Any]] = {
    "abs": lambda x: x.maximum(-x),
    "addcmul": lambda x, a, b: x + a * b,
    "addmm": lambda bias, a, b: a @ b + bias,
    "amax": functools.partial(_reduced, torch.maximum),
    "amin": functools.partial(_reduced, torch.minimum),
    "bmm": lambda a, b: torch.stack(list(map(torch.mm, a, b))),
    "clamp": lambda x, low, high=math.inf: x.clamp_min(low).clamp_max(high),
    "le": lambda x, limit: torch.tensor(limit).nextafter(torch.tensor(math.inf)) > x,
    "lerp": lambda start, end, weight: start + weight * (end - start),
    "log_sigmoid_forward": lambda x: (-_softplus(-x), x),
    "logaddexp": lambda x, y: y + _softplus(x - y),
    "mean": lambda x, axes, keep=False: x.sum(axes, keep) / x.shape[axes[0]],
    "native_layer_norm": _normalised,
    "neg": lambda x: x * -1,
    "pow": lambda x, power: math.prod([x] * (power - 1), start=x),
    "relu": lambda x: x.clamp_min(0),
    "rsub": lambda x, y: torch.tensor(y) - x,
    "sigmoid": lambda x: torch.ones(()) / (1 + (-x).exp()),
    "silu": lambda x: x * x.sigmoid(),
    "sum": functools.partial(_reduced, torch.add),
}


class _Recorder(TorchDispatchMode):
    lacks_fft = True  # So ``features.fourier`` takes matrix products.

    def __init__(self) -> None:
        super().__init__()
        self.addresses = WeakIdKeyDictionary()
        self.sizes = [1]
        self.constants = {0: torch.zeros(1)}
        self.program: list[tuple[int, ...]] = []

    def buffer(self, *shape: int) -> Tensor:
        self.sizes.append(math.prod(shape))
        return (len(self.sizes) - 1) * _PAGE + torch.arange(self.sizes[-1]).view(shape)

    def located(self, value: Tensor) -> Tensor:
        if value in self.addresses:
            return self.addresses[value]
        self.constants[len(self.sizes)] = value.float().flatten()
        return self.buffer(*value.shape)

    def in_a_row(self, addresses: Tensor) -> int:
        """Where they begin, after a copy of each evenly spaced stretch if there is more than one."""
        sources = addresses.flatten().numpy()
        steps = np.append(np.diff(sources), -1)
        if (steps[:-1] == 1).all():
            return int(sources[0])
        place = int(self.buffer(len(sources))[0])
        changes = np.flatnonzero(np.diff(steps, append=-2)) + 1
        start = 0
        while start < len(sources):
            step = steps[start] if 0 <= steps[start] < _PAGE // 2 else 0
            last = changes[changes.searchsorted(start, "right")] if step == steps[start] else start
            self.program.append((cpu.COPY, place + start, sources[start], 0, last + 1 - start, step, 0))
            start = last + 1
        return place

    def _operand(self, value: Tensor, shape: torch.Size) -> int:
        """A single number fills one vector, which serves for all."""
        with self:
            spread = value.expand(shape) if value.numel() > 1 else value.reshape(1).expand(WIDTH)
        return self.in_a_row(self.located(spread))

    def _elementwise(self, code: int, shape: torch.Size, *operands: Tensor | float) -> Tensor:
        tensors = [torch.as_tensor(operand) for operand in operands]
        places = [self._operand(tensor, shape) for tensor in tensors]
        steps = int(tensors[0].numel() > 1), int(tensors[-1].numel() > 1)
        result = self.buffer(shape.numel())
        self.program.append((code, int(result[0]), places[0], places[-1], -(-len(result) // WIDTH), *steps))
        return result.view(shape)

    def _product(self, left: Tensor, right: Tensor) -> Tensor:
        with self:
            panels = rearrange(pad(right, (0, -right.shape[1] % WIDTH)), "k (panel lane) -> panel k lane", lane=WIDTH)
        places = self.in_a_row(self.located(left)), self.in_a_row(self.located(panels))
        result = self.buffer(len(left) + -len(left) % cpu.ROWS, len(panels) * WIDTH)
        self.program.append((cpu.PRODUCT, int(result[0, 0]), *places, *left.shape, len(panels)))
        return result[: len(left), : right.shape[1]]

    def __torch_dispatch__(self, operation: Any, _: Any, arguments: Any = (), keywords: Any = None) -> Any:
        name = operation.overloadpacket.__name__
        keywords = keywords or {}
        is_streamed = any(leaf in self.addresses for leaf in tree_leaves(arguments) if isinstance(leaf, Tensor))
        if not is_streamed or name.endswith("_like") or name.startswith("new_"):
            return operation(*arguments, **keywords)
        with self:
            composed = _COMPOSED.get(name, operation.decompose)(*arguments, **keywords)
        if composed is not NotImplemented:
            return composed
        result = operation(*arguments, **keywords)
        if name == "index_select":
            found = operation(self.addresses[arguments[0]], *arguments[1:])
        elif operation.is_view or name in _COPIES:
            found = operation(*tree_map_only(Tensor, self.located, arguments))
        elif name == "mm":
            found = self._product(*arguments)
        elif name == "where" and arguments[2] not in self.addresses and not arguments[2].any():
            found = self._elementwise(cpu.KEEP, result.shape, *arguments[:2])
        elif name in _ELEMENTWISE and not keywords:
            found = self._elementwise(_ELEMENTWISE[name], result.shape, *arguments)
        else:
            raise NotImplementedError(f"{operation} cannot be replayed")
        for value, addresses in zip(tree_leaves(result), tree_leaves(found), strict=True):
            self.addresses[value] = addresses.contiguous()
        return result

    def laid_out(self, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where each buffer begins, and the memory. One is reused after its last use, while it is in the cache."""
        pages = np.array(self.program)[:, 1:4] // _PAGE
        lasting = {*self.constants, *kept}
        last_uses = {page: place // 3 for place, page in enumerate(pages.flat)}
        counts = np.array(self.sizes) // WIDTH + 2
        starts = np.full(len(counts), -1)
        free: dict[int, list[int]] = collections.defaultdict(list)
        end = 0
        for index, row in enumerate([lasting, *pages], -1):
            for page in row:
                if starts[page] < 0 and free[counts[page]]:
                    starts[page] = free[counts[page]].pop()
                elif starts[page] < 0:
                    starts[page] = end
                    end += counts[page]
            for page in set(row) - lasting:
                if last_uses[page] == index:
                    free[counts[page]].append(starts[page])
        memory = np.zeros((end + cpu.ROWS * counts.max()) * WIDTH, np.float32)
        for page, values in self.constants.items():
            memory[WIDTH * starts[page] :][: len(values)] = values
        return WIDTH * starts, memory


@torch.inference_mode(False)
@torch.no_grad()
def recorded(function: Callable[..., Sequence[Tensor]], *sizes: int) -> Callable[..., list[np.ndarray]]:
    """``function`` for each row of NumPy arrays. It takes and gives ``(1, size)`` tensors, and branches on no value."""
    recorder = _Recorder()
    examples = [torch.zeros(1, size) for size in sizes]
    for example in examples:
        recorder.addresses[example] = recorder.buffer(*example.shape)
    with recorder:
        ends = *examples, *function(*examples)
    addresses = np.array([recorder.in_a_row(recorder.located(end)) for end in ends])
    starts, first_memory = recorder.laid_out(addresses // _PAGE)
    program = np.array(recorder.program)
    for part in (addresses, program[:, 1:4]):
        part[:] = starts[part // _PAGE] + part % _PAGE
    program = program.astype(np.int32)
    places = [slice(start, start + end.numel()) for start, end in zip(addresses.tolist(), ends, strict=True)]
    threads = threading.local()

    def replayed(*inputs: np.ndarray) -> list[np.ndarray]:
        if (memory := getattr(threads, "memory", None)) is None:
            memory = threads.memory = vectors(len(first_memory) // WIDTH).ravel()
            memory[:] = first_memory
        results = places[len(inputs) :]
        outputs = [np.empty((len(inputs[0]), place.stop - place.start), np.float32) for place in results]
        for row in range(len(inputs[0])):
            for values, place in zip(inputs, places, strict=False):
                memory[place] = values[row]
            cpu.replay(program, memory.reshape(-1, 1))
            for values, place in zip(outputs, results, strict=True):
                values[row] = memory[place]
        return outputs

    others = torch.rand(1, sum(sizes), generator=torch.Generator().manual_seed(0)).split(list(sizes), 1)
    for found, expected in zip(replayed(*map(Tensor.numpy, others)), function(*others), strict=True):
        if not np.allclose(found, expected.numpy(), rtol=1e-3, atol=1e-3):
            raise RuntimeError("the replay differs from the function, which may branch on its input")
    return replayed
