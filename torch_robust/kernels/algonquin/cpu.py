"""The Algonquin op on the CPU. Lanes run over speech components, and a frame stays in cache."""

from typing import Any

import numpy as np
import torch

from torch_robust.kernels.algonquin.cpu_backward import backward_rows
from torch_robust.kernels.algonquin.cpu_forward import forward_rows
from torch_robust.kernels.algonquin.cpu_shortlist import shortlist_rows
from torch_robust.kernels.algonquin.layout import MEAN, Arguments, Candidates, Gradients, Outputs, Shortlist
from torch_robust.kernels.runtime.arrays import as_arrays
from torch_robust.kernels.runtime.threads import share


def _model(arguments: Arguments | Candidates) -> Any:
    arrays = as_arrays(arguments)
    return arrays._replace(coolness=np.float32(arguments.coolness.item()))


def _prepared(arguments: Arguments) -> Any:
    """An empty shortlist stands for none, so that one compiled kernel serves both."""
    arrays = _model(arguments)
    shortlist = np.zeros((0, 0), np.int64) if arrays.shortlist is None else arrays.shortlist
    return arrays._replace(shortlist=shortlist, step=np.float32(arguments.step))


def _over_rows(kernel: Any, arrays: Any, *others: Any) -> list[Any]:
    return share(lambda rows: kernel(rows, arrays, *others), np.flatnonzero(arrays.valid), arrays.speech[MEAN].size)


def infer(arguments: Arguments, outputs: Outputs) -> None:
    _over_rows(forward_rows, _prepared(arguments), as_arrays(outputs))


def infer_backward(arguments: Arguments, outputs: Outputs, d_outputs: Outputs, gradients: Gradients) -> None:
    d_frames = gradients.frames.numpy()
    by_thread = _over_rows(backward_rows, _prepared(arguments), as_arrays(outputs), as_arrays(d_outputs), d_frames)
    shared = gradients.log_weights, gradients.speech, gradients.likelihood, gradients.coolness
    for gradient, parts in zip(shared, zip(*by_thread, strict=True), strict=True):
        gradient.copy_(torch.from_numpy(np.asarray(sum(parts))))


def select(candidates: Candidates, shortlist: Shortlist) -> None:
    _over_rows(shortlist_rows, _model(candidates), shortlist.components.numpy())
