"""The Algonquin op on CUDA."""

from typing import Any

import torch
import triton
from torch import Tensor

from torch_robust.kernels.algonquin import layout, reference
from torch_robust.kernels.algonquin.cuda_backward import backward_kernel
from torch_robust.kernels.algonquin.cuda_forward import forward_kernel
from torch_robust.kernels.algonquin.layout import Arguments, Candidates, Gradients, Outputs, Shortlist
from torch_robust.kernels.runtime.cuda import pointers

ROWS_PER_PROGRAM = 32  # In the backward pass, rows whose prior gradients are summed before one atomic add.
_MOST_COPIES = 512  # Of the shared gradients, when the result must repeat exactly.


def launch_settings(arguments: Arguments, warps: int = 4) -> dict[str, Any]:
    """What every kernel takes that runs Algonquin. Without a shortlist, any pointer stands in for it."""
    _, rows, bands = arguments.frames.shape
    weight_rows, size = arguments.log_weights.shape
    listed = arguments.shortlist is not None
    model = pointers(arguments if listed else arguments._replace(shortlist=arguments.valid))
    block_d = triton.next_power_of_2(bands)
    return {
        "model": (*model, arguments.step),
        "rows": rows,
        "weight_stride": size if weight_rows > 1 else 0,
        "dimensions": (size, layout.visited(arguments), bands),
        "ITERATIONS": arguments.iterations,
        "LISTED": listed,
        "SCORES": arguments.keep_scores,
        "BLOCK_K": max(1, 64 * warps // block_d),  # Two cells a thread: the backward pass holds every iteration.
        "BLOCK_D": block_d,
        "num_warps": warps,
    }


def with_copies(gradients: Gradients, count: int) -> Gradients:
    """Zeros with a leading axis of ``count`` for the gradients that all rows share."""

    def copies(gradient: Tensor) -> Tensor:
        return gradient.new_zeros(count, *gradient.shape)

    weights = copies(gradients.log_weights) if len(gradients.log_weights) == 1 else gradients.log_weights
    shared = copies(gradients.speech), copies(gradients.likelihood), copies(gradients.coolness)
    return Gradients(gradients.frames, weights, *shared)


def sum_copies(gradients: Gradients, copies: Gradients) -> None:
    for gradient, parts in zip(gradients, copies, strict=True):
        if parts is not gradient:
            gradient.copy_(parts.sum(0))


def infer(arguments: Arguments, outputs: Outputs) -> None:
    with torch.cuda.device_of(arguments.frames):
        forward_kernel[(len(arguments.valid),)](results=tuple(outputs), **launch_settings(arguments))


def infer_backward(arguments: Arguments, outputs: Outputs, d_outputs: Outputs, gradients: Gradients) -> None:
    settings = launch_settings(arguments)
    rows = len(arguments.valid)
    ordered = torch.are_deterministic_algorithms_enabled()
    row_count = max(ROWS_PER_PROGRAM, triton.cdiv(rows, _MOST_COPIES)) if ordered else ROWS_PER_PROGRAM
    parts = triton.cdiv(rows, row_count)
    tiles = 1 if ordered else triton.cdiv(layout.visited(arguments), settings["BLOCK_K"])
    targets = with_copies(gradients, parts) if ordered else gradients
    with torch.cuda.device_of(arguments.frames):
        backward_kernel[parts, tiles](
            results=pointers(outputs),
            d_results=pointers(d_outputs),
            gradients=tuple(targets),
            row_count=row_count,
            ORDERED=ordered,
            **settings,
        )
    sum_copies(gradients, targets)


def select(candidates: Candidates, shortlist: Shortlist) -> None:
    def run(arguments: Arguments) -> Outputs:
        outputs = layout.zero_outputs(arguments)
        infer(arguments, outputs)
        return outputs

    shortlist.components.copy_(reference.select_by(run, candidates))
