"""What a graph says about itself, for callers in any language."""

from typing import Any

import numpy as np
import onnx

from torch_robust.frontends.exporting.runner import LOUDEST

_STEP_USAGE = (
    "Each run takes waveform, float32 (streams, hop) with full scale 1, and state, float32 (streams, state_size). "
    "A stream's state starts as zeros, and is next_state afterwards. Rows are independent. "
    "cleaned is the input of the run before, so drop the first. "
    "The last element but one of next_state is the probability of speech in cleaned. "
    f"NaN, infinity and samples beyond {LOUDEST:g} count as silence. "
    "To end a stream, fill its last hop with zeros and add one that is all zeros; before each of these two runs, "
    "set the last element of its state to the number of zeros that were added to that hop."
)


def describe(model: Any, **entries: object) -> None:
    known = {entry.key: entry.value for entry in model.metadata_props}
    onnx.helper.set_model_props(model, known | {key: str(value) for key, value in entries.items()})


def describe_step(model: Any, sample_rate: int, hop: int, state_size: int) -> None:
    describe(model, sample_rate=sample_rate, hop=hop, delay_samples=hop, state_size=state_size, usage=_STEP_USAGE)


def set_dry(model: Any, dry: float) -> None:
    """A step is traced with ``dry`` as an input. Here it becomes a constant, or gets another value."""
    for values in (model.graph.input, model.graph.initializer):
        for value in [value for value in values if value.name == "dry"]:
            values.remove(value)
    model.graph.initializer.append(onnx.numpy_helper.from_array(np.array(dry, np.float32), "dry"))
    describe(model, dry=dry)
