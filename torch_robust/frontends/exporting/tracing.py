"""From a module to an ONNX graph that ONNX Runtime has been seen to agree with."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from typing import Any

import onnxruntime
import torch
from torch import Tensor, nn

from torch_robust.frontends.exporting import metadata, operators
from torch_robust.frontends.exporting.graphs import Step, Whole
from torch_robust.frontends.exporting.simplifying import simplify

_TOLERANCE = 1e-3


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """The exporter remarks at length on its own insides."""
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(logging.NOTSET)


def traced(module: nn.Module, inputs: dict[str, Tensor], axes: list[dict[int, str]], outputs: list[str]) -> Any:
    with _quietly():
        program = torch.onnx.export(
            module.eval(),
            tuple(inputs.values()),
            input_names=list(inputs),
            output_names=outputs,
            dynamic_shapes=axes,
            opset_version=operators.OPSET,
            custom_translation_table=operators.STEP_TRANSLATIONS
            if isinstance(module, Step)
            else operators.TRANSLATIONS,
            dynamo=True,
            optimize=False,
            verbose=False,
        )
        assert program is not None
        simplify(program.model)
    return program.model_proto


def verify(model: Any, module: nn.Module, inputs: dict[str, Tensor]) -> None:
    session = onnxruntime.InferenceSession(model.SerializeToString(), providers=["CPUExecutionProvider"])
    found = session.run(None, {name: tensor.numpy() for name, tensor in inputs.items()})
    for output, value, expected in zip(model.graph.output, found, module(*inputs.values()), strict=True):
        error = float(((torch.from_numpy(value) - expected).abs() / (1 + expected.abs())).max())
        if not error <= _TOLERANCE:
            raise ValueError(f"under ONNX Runtime, {output.name} is off by {error:.2g}, so nothing was written")


def _noise(batch: int, samples: int) -> Tensor:
    return 0.1 * torch.randn(batch, samples, generator=torch.Generator().manual_seed(0))


@torch.no_grad()
def whole_graph(module: Whole) -> Any:
    rate = module.front_end.sample_rate
    axes = [{0: "batch", 1: "samples"}]
    model = traced(module, {"waveform": _noise(2, rate)}, axes, ["cleaned", "log_mel", "variance"])
    cleaned, *features = model.graph.output
    cleaned.type.tensor_type.shape.dim[1].dim_param = "samples"
    for output in features:
        output.type.tensor_type.shape.dim[1].dim_param = "frames"
    # It fades out. Just after an abrupt end, the features are logarithms of rounding errors in any runtime.
    fade = torch.logspace(6, -6, 2 * rate + 77).clamp_max(1)
    noise_then_silence = torch.cat([fade * _noise(1, len(fade)), torch.zeros(1, rate)], 1)
    verify(model, module, {"waveform": noise_then_silence})
    metadata.describe(model, sample_rate=rate, dry=module.dry)
    return model


@torch.no_grad()
def step_graph(module: Step) -> Any:
    """With the front end's own ``dry``, which ``metadata.set_dry`` changes."""
    first, second = _noise(6, module.hop).chunk(2)
    dry = torch.tensor(float(module.front_end.dry))
    inputs = {"waveform": first, "state": torch.zeros(3, sum(module.sizes)), "dry": dry}
    model = traced(module, inputs, [{0: "batch"}, {0: "batch"}, {}], ["cleaned", "next_state"])
    _, state = module(*inputs.values())
    verify(model, module, {"waveform": second[:2], "state": state[:2], "dry": dry})
    metadata.describe_step(model, module.sample_rate, module.hop, sum(module.sizes))
    metadata.set_dry(model, module.front_end.dry)
    return model
