"""The ``export`` command: a front end as one ONNX file."""

import contextlib
import importlib.util
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_robust._utils.console import say
from torch_robust._utils.files import atomic
from torch_robust.commands.export.graphs import Step, Whole
from torch_robust.frontends.base import FrontEnd, dry_share
from torch_robust.frontends.loading import PRETRAINED_RATES, load_front_end, named_folder

_LIBRARIES = "onnx", "onnx_ir", "onnxscript", "onnxruntime"
_TOLERANCE = 1e-3


def _require_libraries() -> None:
    if missing := [name for name in _LIBRARIES if importlib.util.find_spec(name) is None]:
        raise ValueError(
            f"export needs {', '.join(missing)}; install the extra torch-robust[export], "
            'which from a checkout is pip install ".[export]"'
        )


def _front_end(model: str, sample_rate: int | None) -> FrontEnd:
    if sample_rate is not None and sample_rate not in PRETRAINED_RATES and not Path(model).is_dir():
        raise ValueError(f"the packaged front ends are for 8000 and 16000 Hz, not {sample_rate}")
    rate = sample_rate or 16000
    front_end = load_front_end(named_folder(model, rate), rate)
    if sample_rate not in (None, front_end.sample_rate):
        raise ValueError(f"{model} is for {front_end.sample_rate} Hz, not {sample_rate}")
    return front_end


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


def _simplify(model: Any) -> None:
    """In place of the exporter's optimiser, which takes x + 1e-18 for x, and so turns digital silence into NaN."""
    from onnx_ir.passes import common
    from onnxscript import optimizer

    optimizer.inline(model)
    common.RemoveUnusedNodesPass()(model)
    optimizer.fold_constants(model, onnx_shape_inference=True)
    common.RemoveUnusedNodesPass()(model)
    common.LiftConstantsToInitializersPass(lift_all_constants=True, size_limit=0)(model)
    common.DeduplicateHashedInitializersPass()(model)  # Each Fourier transform brought its own matrix.
    common.CommonSubexpressionEliminationPass()(model)
    common.ClearMetadataAndDocStringPass()(model)  # Stack traces, with the user's paths.


def _traced(module: nn.Module, inputs: dict[str, Tensor], axes: list[dict[int, str]], outputs: list[str]) -> Any:
    from torch_robust.commands.export import operators  # It needs the extra.

    with _quietly():
        program = torch.onnx.export(
            module.eval(),
            tuple(inputs.values()),
            input_names=list(inputs),
            output_names=outputs,
            dynamic_shapes=axes,
            opset_version=operators.OPSET,
            custom_translation_table=operators.TRANSLATIONS,
            dynamo=True,
            optimize=False,
            verbose=False,
        )
        assert program is not None
        _simplify(program.model)
    return program.model_proto


def _verify(model: Any, module: nn.Module, inputs: dict[str, Tensor]) -> None:
    import onnxruntime

    session = onnxruntime.InferenceSession(model.SerializeToString(), providers=["CPUExecutionProvider"])
    found = session.run(None, {name: tensor.numpy() for name, tensor in inputs.items()})
    for output, value, expected in zip(model.graph.output, found, module(*inputs.values()), strict=True):
        error = float(((torch.from_numpy(value) - expected).abs() / (1 + expected.abs())).max())
        if not error <= _TOLERANCE:
            raise ValueError(f"under ONNX Runtime, {output.name} is off by {error:.2g}, so nothing was written")


def _noise(batch: int, samples: int) -> Tensor:
    return 0.1 * torch.randn(batch, samples, generator=torch.Generator().manual_seed(0))


def _whole(front_end: FrontEnd, dry: float) -> Any:
    module = Whole(front_end, dry)
    rate = front_end.sample_rate
    axes = [{0: "batch", 1: "samples"}]
    model = _traced(module, {"waveform": _noise(2, rate)}, axes, ["cleaned", "log_mel", "variance"])
    cleaned, *features = model.graph.output
    cleaned.type.tensor_type.shape.dim[1].dim_param = "samples"
    for output in features:
        output.type.tensor_type.shape.dim[1].dim_param = "frames"
    noise_then_silence = torch.cat([_noise(1, 2 * rate + 77), torch.zeros(1, rate)], 1)
    _verify(model, module, {"waveform": noise_then_silence})
    return model


def _step(front_end: FrontEnd, dry: float) -> Any:
    if not front_end.causal:
        raise ValueError("--step needs a causal front end, such as --model live")
    module = Step(front_end, dry)
    state = torch.zeros(2, sum(module.sizes))
    first, second = _noise(4, front_end.hop_at(front_end.sample_rate)).chunk(2)
    model = _traced(module, {"waveform": first, "state": state}, [{0: "batch"}] * 2, ["cleaned", "next_state"])
    _verify(model, module, {"waveform": second, "state": module(first, state)[1]})
    return model


@torch.no_grad()
def export_front_end(model: str, output: Path, sample_rate: int | None, dry: float | None, step: bool) -> int:
    """Write the file, once ONNX Runtime has agreed with the module, and return the exit status."""
    _require_libraries()
    if output.is_dir():
        raise ValueError(f"--output must name a file, such as {output / 'front_end.onnx'}; {output} is a folder")
    front_end = _front_end(model, sample_rate)
    share = dry_share(front_end, dry)
    say("Tracing the front end, which takes up to a minute")
    graph = (_step if step else _whole)(front_end, share)
    for key, value in {"sample_rate": front_end.sample_rate, "dry": share}.items():
        graph.metadata_props.add(key=key, value=str(value))
    with atomic(output) as temporary:
        temporary.write_bytes(graph.SerializeToString())
    say(f"Wrote {output}, for {front_end.sample_rate} Hz")
    return 0
