"""The Algonquin op on the CPU. Lanes run over speech components, and a frame stays in cache."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torch_robust.kernels.algonquin import layout
from torch_robust.kernels.algonquin.cpu_backward import backward_rows, backward_space
from torch_robust.kernels.algonquin.cpu_forward import forward_rows, forward_space
from torch_robust.kernels.algonquin.cpu_shortlist import shortlist_rows, shortlist_space
from torch_robust.kernels.algonquin.layout import Arguments, Candidates, Outputs, Shortlist
from torch_robust.kernels.runtime.arrays import as_arrays
from torch_robust.kernels.runtime.dispatch import Gradients
from torch_robust.kernels.runtime.lanes import WIDTH
from torch_robust.kernels.runtime.threads import share

_LONGEST_PERIOD = 16
_PIECES = 8


def _model(arguments: Arguments | Candidates) -> Any:
    arrays = as_arrays(arguments)
    return arrays._replace(coolness=np.float32(arguments.coolness.item()))


def _prepared(arguments: Arguments) -> Any:
    """An empty shortlist stands for none, so that one compiled kernel serves both."""
    arrays = _model(arguments)
    shortlist = np.zeros((0, 0), np.int64) if arrays.shortlist is None else arrays.shortlist
    return arrays._replace(shortlist=shortlist, step=np.float32(arguments.step))


def _by_loudness(arrays: Any) -> np.ndarray:
    """The components in an order that makes each block alike, so that whole blocks have no weight."""
    return arrays.speech[layout.MEAN].sum(1).argsort(kind="stable")


def _by_environment(arrays: Any) -> np.ndarray:
    """The valid rows. Those of several noise Gaussians alternate; brought together, they share a first pass."""
    rows = np.flatnonzero(arrays.valid)
    if len(rows) < 2:
        return rows
    environments = arrays.frames[layout.NOISE_MEAN :, rows[0] : rows[0] + _LONGEST_PERIOD + 1]
    period = 1 + (environments[:, 1:] == environments[:, :1]).all((0, 2)).argmax()
    return rows if period == 1 else rows[(rows % period).argsort(kind="stable")]


def _over_rows(task: Callable[[np.ndarray], Any], arrays: Any) -> list[Any]:
    # Each piece of a backward pass has its own gradient of the weights, which is large when each row has its own.
    pieces = _PIECES if len(arrays.log_weights) == 1 else 1
    return share(task, _by_environment(arrays), arrays.speech[layout.MEAN].size, pieces)


def _sizes(arrays: Any, components: int) -> tuple[int, int]:
    """Blocks and bands."""
    return -(-components // WIDTH), arrays.frames.shape[2]


def infer(arguments: Arguments, outputs: Outputs) -> None:
    arrays = _prepared(arguments)
    results = as_arrays(outputs)
    order = _by_loudness(arrays)
    sizes = _sizes(arrays, layout.visited(arguments))
    _over_rows(lambda rows: forward_rows(rows, arrays, results, order, forward_space(*sizes)), arrays)


def infer_backward(arguments: Arguments, outputs: Outputs, d_outputs: Outputs, gradients: Gradients) -> None:
    """It adds to the gradients that all rows share, so the tracker sums its blocks in them."""
    arrays = _prepared(arguments)
    results = as_arrays(outputs), as_arrays(d_outputs)
    order = _by_loudness(arrays)
    d_frames, *shared = gradients

    def own_sums(rows: np.ndarray) -> list[np.ndarray]:
        sums = [np.zeros(gradient.shape or 1) for gradient in shared]
        space = backward_space(*_sizes(arrays, layout.visited(arguments)), arguments.iterations)
        backward_rows(rows, arrays, *results, (d_frames.numpy(), *sums), order, space)
        return sums

    by_thread = _over_rows(own_sums, arrays)
    for gradient, parts in zip(shared, zip(*by_thread, strict=True), strict=True):
        gradient += torch.from_numpy(sum(parts)).view_as(gradient).float()


def select(candidates: Candidates, shortlist: Shortlist) -> None:
    arrays = _model(candidates)
    chosen = shortlist.components.numpy()
    order = np.arange(arrays.log_weights.shape[1])
    sizes = *_sizes(arrays, len(order)), candidates.keep
    _over_rows(lambda rows: shortlist_rows(rows, arrays, chosen, order, shortlist_space(*sizes)), arrays)
