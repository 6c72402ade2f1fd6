"""From a module to an ONNX graph that ONNX Runtime has been seen to agree with."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from typing import Any

import onnx
import onnxruntime
import torch
from torch import Tensor, nn

from torch_robust.frontends.exporting import operators
from torch_robust.frontends.exporting.graphs import Step, Whole
from torch_robust.frontends.exporting.runner import LOUDEST
from torch_robust.frontends.exporting.simplifying import simplify

_TOLERANCE = 1e-3
_STEP_USAGE = (
    "Each run takes waveform, float32 (streams, hop) with full scale 1, and state, float32 (streams, state_size). "
    "A stream's state starts as zeros, and is next_state afterwards. Rows are independent. "
    "cleaned is the input of the run before, so drop the first. "
    "The last element but one of next_state is the probability of speech in cleaned. "
    f"NaN, infinity and samples beyond {LOUDEST:g} count as silence. "
    "To end a stream, fill its last hop with zeros and add one that is all zeros; before each of these two runs, "
    "set the last element of its state to the number of zeros that were added to that hop."
)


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
    translations = operators.STEP_TRANSLATIONS if isinstance(module, Step) else operators.TRANSLATIONS
    with _quietly():
        program = torch.onnx.export(
            module.eval(),
            tuple(inputs.values()),
            input_names=list(inputs),
            output_names=outputs,
            dynamic_shapes=axes,
            opset_version=operators.OPSET,
            custom_translation_table=translations,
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


def _describe(model: Any, **entries: object) -> None:
    """What a graph says about itself, for callers in any language."""
    onnx.helper.set_model_props(model, {key: str(value) for key, value in entries.items()})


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
    _describe(model, sample_rate=rate, dry=module.dry)
    return model


@torch.no_grad()
def step_graph(module: Step) -> Any:
    first, second = _noise(6, module.hop).chunk(2)
    size = sum(module.sizes)
    inputs = {"waveform": first, "state": torch.zeros(3, size)}
    model = traced(module, inputs, [{0: "batch"}, {0: "batch"}], ["cleaned", "next_state"])
    _, state = module(*inputs.values())
    verify(model, module, {"waveform": second[:2], "state": state[:2]})
    sizes = {"hop": module.hop, "delay_samples": module.hop, "state_size": size}
    _describe(model, sample_rate=module.sample_rate, dry=module.dry, usage=_STEP_USAGE, **sizes)
    return model
