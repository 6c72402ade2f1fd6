"""The Algonquin op on CUDA."""

from typing import Any

import torch
import triton
from torch import Tensor

from torch_robust.kernels.algonquin import layout, reference
from torch_robust.kernels.algonquin.cuda_backward import backward_kernel
from torch_robust.kernels.algonquin.cuda_forward import forward_kernel
from torch_robust.kernels.algonquin.layout import Arguments, Candidates, Outputs, Shortlist
from torch_robust.kernels.runtime.cuda import pointers
from torch_robust.kernels.runtime.dispatch import Gradients

_MOST_STRIPS = 5
_MOST_PASSES = 15  # Over all strips. The backward pass holds each in registers.
_COPIES = 16  # Of the gradients that all rows share, so that fewer additions queue at one address.
_ORDERED_COPIES = 512  # When the result must repeat exactly, each program has its own.


def launch_settings(arguments: Arguments, warps: int = 2) -> dict[str, Any]:
    """What every kernel takes that runs Algonquin. Without a shortlist, any pointer stands in for it."""
    _, rows, bands = arguments.frames.shape
    weight_rows, size = arguments.log_weights.shape
    listed = arguments.shortlist is not None
    model = pointers(arguments if listed else arguments._replace(shortlist=arguments.valid))
    most_strips = max(1, min(_MOST_STRIPS, _MOST_PASSES // arguments.iterations))
    lanes = max(4, triton.next_power_of_2(triton.cdiv(bands, most_strips)))
    warps = min(8, max(warps, lanes // 16))
    return {
        "model": (*model, arguments.step),
        "rows": rows,
        "size": size,
        "width": layout.visited(arguments),
        "weight_stride": size if weight_rows > 1 else 0,
        "SLOTS": max(2, 32 * warps // lanes),
        "LANES": lanes,
        "BANDS": bands,
        "STRIPS": triton.cdiv(bands, lanes),
        "ITERATIONS": arguments.iterations,
        "LISTED": listed,
        "SCORES": arguments.keep_scores,
        "num_warps": warps,
    }


def with_copies(gradients: Gradients, count: int) -> Gradients:
    """Zeros with a leading axis of ``count`` for the gradients that all rows share."""
    d_frames, d_log_weights, *shared = gradients

    def copies(gradient: Tensor) -> Tensor:
        return gradient.new_zeros(count, *gradient.shape)

    weights = copies(d_log_weights) if len(d_log_weights) == 1 else d_log_weights
    return d_frames, weights, *map(copies, shared)


def sum_copies(gradients: Gradients, copies: Gradients) -> None:
    for gradient, parts in zip(gradients, copies, strict=True):
        if parts is not gradient:
            torch.sum(parts, 0, out=gradient)


def infer(arguments: Arguments, outputs: Outputs) -> None:
    forward_kernel[(len(arguments.valid),)](results=tuple(outputs), **launch_settings(arguments))


def infer_backward(arguments: Arguments, outputs: Outputs, d_outputs: Outputs, gradients: Gradients) -> None:
    rows = len(arguments.valid)
    ordered = torch.are_deterministic_algorithms_enabled()
    copies = min(rows, _ORDERED_COPIES if ordered else _COPIES)
    targets = with_copies(gradients, copies)
    backward_kernel[(copies if ordered else rows,)](
        results=pointers(outputs),
        d_results=pointers(d_outputs),
        gradients=targets,
        copies=copies,
        **launch_settings(arguments),
    )
    sum_copies(gradients, targets)


def select(candidates: Candidates, shortlist: Shortlist) -> None:
    def run(arguments: Arguments) -> Outputs:
        outputs = layout.zero_outputs(arguments)
        infer(arguments, outputs)
        return outputs

    shortlist.components.copy_(reference.select_by(run, candidates))
