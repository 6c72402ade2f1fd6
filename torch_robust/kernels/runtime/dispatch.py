"""The one way from a call to a back end: a torch custom op that retreats to its reference when a kernel fails."""

import contextlib
import importlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeVar, get_type_hints

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.exporting import exporting
from torch_robust._utils.padding import stack_fields
from torch_robust._utils.precision import full_precision
from torch_robust._utils.transforms import transformed

Arguments = TypeVar("Arguments", bound=tuple)
Outputs = TypeVar("Outputs", bound=tuple)
Gradients = Sequence[Tensor]
"""One for each floating-point tensor among the arguments, in their order. An optional tensor has none."""

BACKENDS = ("auto", "torch", "numba", "triton")
_FILES = {"numba": "cpu", "triton": "cuda"}
_SCHEMA_TYPES = {Tensor: "Tensor", Tensor | None: "Tensor?", int: "int", float: "float", bool: "bool"}

_broken: set[str] = set()


class Op(Generic[Arguments, Outputs]):
    """A function from one named tuple to another, with a plain reference and compiled kernels.

    The kernels lie beside the reference, in ``cpu.py`` and ``cuda.py``, and bear its name. They fill zeroed tensors:

        def NAME(arguments, outputs) -> None
        def NAME_backward(arguments, outputs, d_outputs, gradients) -> None

    Args:
        name: Under ``torch.ops.torch_robust``.
        reference: Takes the arguments and returns the outputs, in plain torch on any device.
        allocate: Zeroed outputs for some arguments. It is also how ``torch.compile`` learns their shapes.
        differentiable: Whether it has backward kernels. If not, its answer must be discrete and its arguments detached.
        dtypes: Those of the first argument for which kernels exist.
        fits: Whether the kernels can take arguments of this size.
        on_cpu: Whether it has kernels there. Without them, a CPU runs the reference and compiles nothing.
        opaque: Run even the reference inside the op, because it loops on values, which no compiler can trace.
        exported: What ``torch.export`` records, if not the reference: the same, with its loops as operators.
    """

    def __init__(
        self,
        name: str,
        reference: Callable[[Arguments], Outputs],
        allocate: Callable[[Arguments], Outputs],
        *,
        differentiable: bool = False,
        dtypes: Sequence[torch.dtype] = (torch.float32,),
        fits: Callable[[Arguments], bool] = lambda arguments: True,
        on_cpu: bool = True,
        opaque: bool = False,
        exported: Callable[[Arguments], Outputs] | None = None,
    ) -> None:
        self.reference = reference
        self.allocate = allocate
        self.dtypes = tuple(dtypes)
        self.fits = fits
        self.on_cpu = on_cpu
        self.opaque = opaque
        self.exported = exported or reference
        self.arguments, self.outputs = get_type_hints(reference).values()
        self.kinds = get_type_hints(self.arguments)

        fields = [f"{_SCHEMA_TYPES[kind]} {field}" for field, kind in self.kinds.items()]
        parameters = ", ".join([*fields, "str backend"])
        returns = ", ".join("Tensor" for _ in self.outputs._fields)
        self.forward_op = _register(name, f"({parameters}) -> ({returns})", self._forward, self._forward_shapes)
        torch.library.register_vmap(self.forward_op, self._one_by_one)
        if differentiable:
            schema = f"({parameters}, Tensor[] outputs, Tensor[] d_outputs) -> Tensor[]"
            self.backward_op = _register(f"{name}_backward", schema, self._backward, self._backward_shapes)
            torch.library.register_autograd(self.forward_op, self._differentiate, setup_context=self._save)

    def __call__(self, arguments: Arguments, backend: str = "auto") -> Outputs:
        if exporting():
            return self.exported(arguments)
        plain = not self._has_kernel(backend, arguments)
        if transformed():  # torch.func differentiates every backward pass, and no kernel can.
            plain = True
        elif not plain and not torch.compiler.is_compiling() and not arguments[0].is_meta:
            plain = self._kernels(backend, arguments) is None
        if plain and not self.opaque:
            return self.reference(arguments)
        results = self.forward_op(*arguments, backend)
        return self.outputs(results) if isinstance(results, Tensor) else self.outputs(*results)

    def _has_kernel(self, backend: str, arguments: Arguments) -> bool:
        """Whether one is written for this request. A kernel that is named and cannot serve it is refused."""
        checks.choice("backend", backend, BACKENDS)
        like = arguments[0]
        serves = like.dtype in self.dtypes and like.device.type in ("cpu", "cuda", "meta") and self.fits(arguments)
        if backend in ("auto", "torch"):
            return serves and backend == "auto" and (self.on_cpu or not like.is_cpu)
        if not serves or (backend == "numba" and like.device.type != "cpu"):
            dtypes = " or ".join(str(dtype).removeprefix("torch.") for dtype in self.dtypes)
            place = "the CPU" if backend == "numba" else "CUDA"
            raise ValueError(
                f'backend="{backend}" needs {dtypes} on {place}, in sizes that its kernel takes; '
                f'got {like.dtype} on {like.device}; use backend="auto"'
            )
        return True

    def _module_name(self, backend: str, arguments: Arguments) -> str:
        package = self.reference.__module__.rpartition(".")[0]
        return f"{package}.{arguments[0].device.type if backend == 'auto' else _FILES[backend]}"

    def _kernels(self, backend: str, arguments: Arguments) -> Any:
        """The module that holds them, or None if it cannot be loaded or has failed before."""
        name = self._module_name(backend, arguments)
        if backend == "auto" and name in _broken:
            return None
        with _retreating(name, backend):
            return importlib.import_module(name)
        return None

    def _launch(self, function: str, backend: str, arguments: Arguments, *tensors: Sequence[Tensor]) -> bool:
        """Run a kernel, and tell whether it ran."""
        if not self._has_kernel(backend, arguments) or (kernels := self._kernels(backend, arguments)) is None:
            return False
        with _retreating(kernels.__name__, backend), torch.no_grad(), torch.cuda.device_of(arguments[0]):
            getattr(kernels, function)(arguments, *tensors)
            return True
        return False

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

    def _inputs(self, arguments: Any) -> dict[str, Tensor]:
        """The arguments that have ``Gradients``."""
        named = arguments._asdict().items()
        return {field: value for field, value in named if self.kinds[field] is Tensor and value.is_floating_point()}

    def _zero_gradients(self, arguments: Arguments) -> Gradients:
        return [tensor.new_zeros(tensor.shape) for tensor in self._inputs(arguments).values()]

    def _backward(self, *flat: Any) -> Any:
        *values, backend, outputs, d_outputs = flat
        arguments = self.arguments(*values)
        gradients = self._zero_gradients(arguments)
        function = f"{self.reference.__name__}_backward"
        if not self._launch(function, backend, arguments, self.outputs(*outputs), self.outputs(*d_outputs), gradients):
            with _autograd_inside_op():
                gradients = self._reference_gradients(arguments, d_outputs, False)
        return [gradient.contiguous() for gradient in gradients]

    def _backward_shapes(self, *flat: Any) -> Any:
        *values, _backend, _outputs, _d_outputs = flat
        return self._zero_gradients(self.arguments(*values))

    def _reference_gradients(self, arguments: Any, d_outputs: Sequence[Tensor], create_graph: bool) -> Gradients:
        with torch.enable_grad():
            inputs = {}
            for field, tensor in self._inputs(arguments).items():
                # A view makes the gradient partial even when one input was computed from another.
                connected = create_graph and tensor.requires_grad
                inputs[field] = tensor.view_as(tensor) if connected else tensor.detach().requires_grad_()
            outputs = full_precision(self.reference)(arguments._replace(**inputs))
            used = [index for index, output in enumerate(outputs) if output.requires_grad]
            return torch.autograd.grad(
                [outputs[index] for index in used],
                list(inputs.values()),
                [d_outputs[index] for index in used],
                create_graph=create_graph,
                materialize_grads=True,
            )

    def _save(self, ctx: Any, inputs: tuple, output: Any) -> None:
        *values, ctx.backend = inputs
        named = self.arguments(*values)._asdict()
        ctx.settings = {field: value for field, value in named.items() if not isinstance(value, Tensor)}
        ctx.tensor_fields = [field for field in named if field not in ctx.settings]
        outputs = [output] if isinstance(output, Tensor) else output
        ctx.save_for_backward(*(named[field] for field in ctx.tensor_fields), *outputs)

    def _differentiate(self, ctx: Any, *d_outputs: Tensor) -> tuple[Tensor | None, ...]:
        saved = list(ctx.saved_tensors)
        tensors = {field: saved.pop(0) for field in ctx.tensor_fields}
        arguments = self.arguments(**tensors, **ctx.settings)
        if torch.is_grad_enabled():  # create_graph=True: only the reference has second derivatives.
            gradients = self._reference_gradients(arguments, d_outputs, True)
        else:
            gradients = self.backward_op(*arguments, ctx.backend, saved, d_outputs)
        by_field = dict(zip(self._inputs(arguments), gradients, strict=True))
        return tuple(by_field.get(field) for field in (*self.arguments._fields, "backend"))


@contextlib.contextmanager
def _retreating(module: str, backend: str) -> Iterator[None]:
    """Under "auto", a failure warns, and the module is not tried again."""
    try:
        yield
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


@contextlib.contextmanager
def _autograd_inside_op() -> Iterator[None]:
    """torch switches autograd off within an op. Another thread would have it, but would wait for this one's device."""
    keys = torch._C.DispatchKey
    with contextlib.ExitStack() as stack:
        for key in (keys.AutogradFunctionality, keys.AutogradOther, keys.ADInplaceOrView):
            stack.enter_context(torch._C._SetExcludeDispatchKeyGuard(key, False))
        yield


def _returned(results: tuple) -> Any:
    """As the dispatcher wants them: laid out like ``allocate``'s, and a lone tensor bare."""
    tensors = tuple(tensor.contiguous() for tensor in results)
    return tensors[0] if len(tensors) == 1 else tensors


def _register(name: str, schema: str, run: Callable[..., Any], shapes: Callable[..., Any]) -> Any:
    """The low-level registration keeps torch's compiler, a slow import, out of eager programs."""
    torch.library.define(f"torch_robust::{name}", schema)
    torch.library.impl(f"torch_robust::{name}", "default", run)
    torch.library.register_fake(f"torch_robust::{name}", shapes)
    return getattr(torch.ops.torch_robust, name).default
