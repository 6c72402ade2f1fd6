"""The one way from a call to a back end: a torch custom op that retreats to its reference when a kernel fails."""

import importlib
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, TypeVar, get_type_hints

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.padding import stack_fields
from torch_robust._utils.transforms import transformed

Arguments = TypeVar("Arguments", bound=tuple)
Outputs = TypeVar("Outputs", bound=tuple)

BACKENDS = ("auto", "torch", "numba", "triton")
_FILES = {"numba": "cpu", "triton": "cuda"}
_SCHEMA_TYPES = {Tensor: "Tensor", Tensor | None: "Tensor?", int: "int", float: "float", bool: "bool"}

_broken: set[str] = set()


class Op(Generic[Arguments, Outputs]):
    """A function from one named tuple to another, with a plain reference and compiled kernels.

    The kernels lie beside the reference, in ``cpu.py`` and ``cuda.py``, under its name. They fill zeroed tensors:

        def NAME(arguments, outputs) -> None
        def NAME_backward(arguments, outputs, d_outputs, gradients) -> None

    Args:
        name: Under ``torch.ops.torch_robust``.
        reference: Takes the arguments and returns the outputs, in plain torch on any device.
        allocate: Zeroed outputs for some arguments. It is also how ``torch.compile`` learns their shapes.
        gradients: The named tuple that the backward kernels fill, whose fields name arguments. Without it, a call
            that needs gradients goes to the reference.
        devices, dtypes: Where kernels exist, judged by the first argument.
        opaque: Run even the reference inside the op, because it loops on values, which no compiler can trace.
    """

    def __init__(
        self,
        name: str,
        reference: Callable[[Arguments], Outputs],
        allocate: Callable[[Arguments], Outputs],
        *,
        gradients: Any = None,
        devices: Sequence[str] = ("cpu", "cuda"),
        dtypes: Sequence[torch.dtype] = (torch.float32,),
        opaque: bool = False,
    ) -> None:
        self.name = name
        self.reference = reference
        self.allocate = allocate
        self.gradients = gradients
        self.devices = tuple(devices)
        self.dtypes = tuple(dtypes)
        self.opaque = opaque
        self.arguments, self.outputs = get_type_hints(reference).values()

        fields = [f"{_SCHEMA_TYPES[kind]} {field}" for field, kind in get_type_hints(self.arguments).items()]
        schema = ", ".join([*fields, "str backend"])
        self.forward_op = _register(name, schema, self.outputs, self._forward, self._forward_shapes)
        torch.library.register_vmap(self.forward_op, self._one_by_one)
        if gradients is not None:
            schema += ", Tensor[] outputs, Tensor[] d_outputs"
            self.backward_op = _register(f"{name}_backward", schema, gradients, self._backward, self._backward_shapes)
            torch.library.register_autograd(self.forward_op, self._differentiate, setup_context=self._save)

    def __call__(self, arguments: Arguments, backend: str = "auto") -> Outputs:
        plain = self._wants_reference(backend, arguments[0]) and not self.opaque
        if transformed() and not self.opaque:  # torch.func differentiates every backward pass, and no kernel can.
            plain = True
        if plain or (self.gradients is None and _needs_gradient(arguments)):
            return self.reference(arguments)
        results = self.forward_op(*arguments, backend)
        return self.outputs(results) if isinstance(results, Tensor) else self.outputs(*results)

    def _wants_reference(self, backend: str, like: Tensor) -> bool:
        """Whether plain torch serves this request. A kernel that cannot serve it is refused."""
        checks.choice("backend", backend, BACKENDS)
        fits = like.dtype in self.dtypes and like.device.type in self.devices
        if backend in ("auto", "torch"):
            return backend == "torch" or not fits
        if not fits or (backend == "numba" and like.device.type != "cpu"):
            place = "the CPU" if backend == "numba" else "CUDA"
            raise ValueError(
                f'backend="{backend}" needs float32 on {place}, got {like.dtype} on {like.device}; use backend="auto"'
            )
        return False

    def _launch(self, function: str, backend: str, arguments: Arguments, *tensors: tuple) -> bool:
        """Run a kernel, and tell whether it ran. Under "auto", a failure warns once."""
        like = arguments[0]
        if self._wants_reference(backend, like):
            return False
        package = self.reference.__module__.rpartition(".")[0]
        module = f"{package}.{like.device.type if backend == 'auto' else _FILES[backend]}"
        if backend == "auto" and module in _broken:
            return False
        try:
            getattr(importlib.import_module(module), function)(arguments, *tensors)
        except (MemoryError, torch.OutOfMemoryError):
            raise  # The kernel is sound, and the reference would need more memory still.
        except Exception as error:
            if backend != "auto":
                raise
            _broken.add(module)
            warnings.warn(
                f"the kernel in {module} failed ({type(error).__name__}: {error}); using the slower torch reference",
                RuntimeWarning,
                stacklevel=2,
            )
            return False
        return True

    def _forward(self, *flat: Any) -> Any:
        *values, backend = flat
        arguments = self.arguments(*values)
        outputs = self.allocate(arguments)
        if not self._launch(self.reference.__name__, backend, arguments, outputs):
            outputs = self.reference(arguments)
        return _returned(outputs)

    def _forward_shapes(self, *flat: Any) -> Any:
        *values, _backend = flat
        return _returned(self.allocate(self.arguments(*values)))

    def _one_by_one(self, info: Any, axes: Sequence[int | None], *flat: Any) -> tuple[Any, int]:
        """Under ``vmap``."""
        results = []
        for index in range(info.batch_size):
            item = [
                value if axis is None else value.select(axis, index) for value, axis in zip(flat, axes, strict=True)
            ]
            result = self.forward_op(*item)
            results.append([result] if isinstance(result, Tensor) else result)
        return _returned(tuple(stack_fields(results))), 0

    def _zero_gradients(self, arguments: Arguments) -> Any:
        inputs = [getattr(arguments, field) for field in self.gradients._fields]
        return self.gradients._make(tensor.new_zeros(tensor.shape) for tensor in inputs)

    def _backward(self, *flat: Any) -> Any:
        *values, backend, outputs, d_outputs = flat
        arguments = self.arguments(*values)
        gradients = self._zero_gradients(arguments)
        function = f"{self.reference.__name__}_backward"
        if not self._launch(function, backend, arguments, self.outputs(*outputs), self.outputs(*d_outputs), gradients):
            with ThreadPoolExecutor(1) as thread:  # Autograd is switched off for the thread that runs an op.
                gradients = thread.submit(self._reference_gradients, arguments, d_outputs, False).result()
        return _returned(gradients)

    def _backward_shapes(self, *flat: Any) -> Any:
        *values, _backend, _outputs, _d_outputs = flat
        return _returned(self._zero_gradients(self.arguments(*values)))

    def _reference_gradients(self, arguments: Any, d_outputs: Sequence[Tensor], create_graph: bool) -> tuple:
        with torch.enable_grad():
            inputs = {}
            for field in self.gradients._fields:
                tensor = getattr(arguments, field)
                # A view makes the gradient partial even when one input was computed from another.
                connected = create_graph and tensor.requires_grad
                inputs[field] = tensor.view_as(tensor) if connected else tensor.detach().requires_grad_()
            outputs = self.reference(arguments._replace(**inputs))
            return torch.autograd.grad(outputs, list(inputs.values()), d_outputs, create_graph=create_graph)

    def _save(self, ctx: Any, inputs: tuple, output: tuple) -> None:
        *values, ctx.backend = inputs
        named = self.arguments(*values)._asdict()
        ctx.settings = {field: value for field, value in named.items() if not isinstance(value, Tensor)}
        ctx.tensor_fields = [field for field in named if field not in ctx.settings]
        ctx.save_for_backward(*(named[field] for field in ctx.tensor_fields), *output)

    def _differentiate(self, ctx: Any, *d_outputs: Tensor) -> tuple[Tensor | None, ...]:
        saved = list(ctx.saved_tensors)
        tensors = {field: saved.pop(0) for field in ctx.tensor_fields}
        arguments = self.arguments(**tensors, **ctx.settings)
        if torch.is_grad_enabled():  # create_graph=True: only the reference has second derivatives.
            gradients = self._reference_gradients(arguments, d_outputs, True)
        else:
            gradients = self.backward_op(*arguments, ctx.backend, saved, d_outputs)
        by_field = dict(zip(self.gradients._fields, gradients, strict=True))
        return tuple(by_field.get(field) for field in (*self.arguments._fields, "backend"))


def _needs_gradient(arguments: tuple) -> bool:
    return torch.is_grad_enabled() and any(isinstance(value, Tensor) and value.requires_grad for value in arguments)


def _returned(results: tuple) -> Any:
    """As the dispatcher wants them: laid out like ``allocate``'s, and a lone tensor bare."""
    tensors = tuple(tensor.contiguous() for tensor in results)
    return tensors[0] if len(tensors) == 1 else tensors


def _register(name: str, arguments: str, results: Any, run: Callable[..., Any], shapes: Callable[..., Any]) -> Any:
    """The low-level registration keeps torch's compiler, a slow import, out of eager programs."""
    returns = ", ".join("Tensor" for _ in results._fields)
    torch.library.define(f"torch_robust::{name}", f"({arguments}) -> ({returns})")
    torch.library.impl(f"torch_robust::{name}", "default", run)
    torch.library.register_fake(f"torch_robust::{name}", shapes)
    return getattr(torch.ops.torch_robust, name).default
