"""Algonquin as a torch custom op whose backward pass recomputes instead of storing.

A row is one frame under one Gaussian of noise and channel. With R rows, K components and D bands:

    frames       (5, R, D)  observation, noise mean and variance, channel mean and variance
    log_weights  (1|R, K)   of the speech components, shared or for each row
    speech       (2, K, D)  their means and variances
    likelihood   (2, D)     error and phase variance
    coolness     ()         1 / temperature
    valid        (R,)       other rows are skipped and come back zero
    shortlist    (R, M)     the components to visit, or None for all

    moments      (8, R, D)  posterior mean and variance of speech, then for noise and for channel the
                            posterior averages of slope r / S, of its square, and of slope² / S
    totals       (R, 2)     log evidence, tempered and untempered
    scores       (R, M)     log evidence of each visited component; (R, 0) unless asked for
"""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from torch_robust._utils.chunking import in_chunks
from torch_robust.kernels.algonquin import reference as algonquin_torch
from torch_robust.kernels.runtime.dispatch import launch, wants_reference

_MODEL = "Tensor frames, Tensor log_weights, Tensor speech, Tensor likelihood, Tensor coolness, Tensor valid"
_SETTINGS = "Tensor? shortlist, int iterations, float step, bool keep_scores, str backend"

# The low-level registration keeps torch's compiler, a slow import, out of eager programs.
torch.library.define("torch_robust::algonquin", f"({_MODEL}, {_SETTINGS}) -> (Tensor, Tensor, Tensor)")
torch.library.define(
    "torch_robust::algonquin_backward",
    f"({_MODEL}, {_SETTINGS}, Tensor[] saved) -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
)
torch.library.define("torch_robust::algonquin_shortlist", f"({_MODEL}, int count, str backend) -> Tensor")


def infer(
    inputs: tuple[Tensor, ...],
    valid: Tensor,
    shortlist: Tensor | None,
    iterations: int,
    step: float,
    keep_scores: bool,
    backend: str,
) -> tuple[Tensor, ...]:
    """``inputs`` holds the first five tensors above. ``step`` is one minus the damping."""
    arguments: tuple[Any, ...] = (*inputs, valid, shortlist, iterations, step, keep_scores)
    if wants_reference(backend, inputs[0]):
        return algonquin_torch.forward(*arguments)
    return torch.ops.torch_robust.algonquin(*arguments, backend)


def select(inputs: tuple[Tensor, ...], valid: Tensor, count: int, backend: str) -> Tensor:
    """For each row, the ``count`` components that score best after one pass, in no set order."""
    inputs = tuple(tensor.detach() for tensor in inputs)
    if wants_reference(backend, inputs[0]):
        return _select_by_scores(inputs, valid, count, "torch")
    return torch.ops.torch_robust.algonquin_shortlist(*inputs, valid, count, backend)


def _select_by_scores(inputs: tuple[Tensor, ...], valid: Tensor, count: int, backend: str) -> Tensor:
    frames, log_weights, *_, coolness = inputs

    def best(rows: Tensor, log_weights: Tensor, valid: Tensor) -> tuple[Tensor]:
        scores = infer((rows.transpose(0, 1), log_weights, *inputs[2:]), valid, None, 1, 1.0, True, backend)[2]
        return ((log_weights + scores * coolness).topk(count, sorted=False).indices,)

    return in_chunks(
        best, frames.transpose(0, 1), log_weights.expand(valid.shape[0], -1), valid, cost=log_weights.shape[1]
    )[0]


def _zero_outputs(*arguments: Any) -> tuple[Tensor, ...]:
    frames, log_weights, _, _, _, _, shortlist, _, _, keep_scores, _ = arguments
    _, rows, bands = frames.shape
    width = log_weights.shape[1] if shortlist is None else shortlist.shape[1]
    return (
        frames.new_zeros(8, rows, bands),
        frames.new_zeros(rows, 2),
        frames.new_zeros(rows, width * keep_scores),
    )


def _forward(*arguments: Any) -> tuple[Tensor, ...]:
    def fused(module: Any) -> tuple[Tensor, ...]:
        outputs = _zero_outputs(*arguments)
        module.forward(arguments[:5], *arguments[5:9], outputs)
        return outputs

    return launch("algonquin", arguments[10], arguments[0], fused, lambda: algonquin_torch.forward(*arguments[:10]))


def _reference_gradients(arguments: tuple[Any, ...], d_outputs: Any, create_graph: bool) -> tuple[Tensor, ...]:
    with torch.enable_grad():
        # Views make the gradients partial even when one input was computed from another.
        inputs = [
            x.view_as(x) if create_graph and x.requires_grad else x.detach().requires_grad_() for x in arguments[:5]
        ]
        outputs = algonquin_torch.forward(*inputs, *arguments[5:10])
        return torch.autograd.grad(outputs, inputs, d_outputs, create_graph=create_graph)


def _backward(*arguments: Any) -> tuple[Tensor, ...]:
    saved = arguments[11]

    def reference() -> tuple[Tensor, ...]:
        with ThreadPoolExecutor(1) as thread:  # Autograd is switched off for the thread that runs an op.
            gradients = thread.submit(_reference_gradients, arguments, saved[2:], False).result()
        return tuple(gradient.contiguous() for gradient in gradients)

    def fused(module: Any) -> tuple[Tensor, ...]:
        return module.backward(arguments[:5], *arguments[5:9], saved)

    return launch("algonquin", arguments[10], arguments[0], fused, reference)


def _select(*arguments: Any) -> Tensor:
    inputs, (valid, count, backend) = arguments[:5], arguments[5:]
    if backend == "triton" or valid.is_cuda:
        return _select_by_scores(inputs, valid, count, backend)
    return launch(
        "algonquin",
        backend,
        valid,
        lambda module: module.select(inputs, valid, count),
        lambda: _select_by_scores(inputs, valid, count, "torch"),
    )


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(*inputs[:7], *output[:2])
    ctx.settings = inputs[7:]


def _differentiate(ctx: Any, *d_outputs: Tensor) -> tuple[Tensor | None, ...]:
    *tensors, moments, totals = ctx.saved_tensors
    arguments = (*tensors, *ctx.settings)
    if torch.is_grad_enabled():  # create_graph=True: only the reference has second derivatives.
        gradients = _reference_gradients(arguments, d_outputs, True)
    else:
        gradients = torch.ops.torch_robust.algonquin_backward(*arguments, [moments, totals, *d_outputs])
    return *gradients, *[None] * 6


for _name, _implementation, _fake in (
    ("algonquin", _forward, _zero_outputs),
    ("algonquin_backward", _backward, lambda *arguments: tuple(x.new_empty(x.shape) for x in arguments[:5])),
    ("algonquin_shortlist", _select, lambda *x: x[5].new_empty(x[5].shape[0], x[6], dtype=torch.int64)),
):
    torch.library.impl(f"torch_robust::{_name}", ("cpu", "cuda"), _implementation)
    torch.library.register_fake(f"torch_robust::{_name}", _fake)
torch.library.register_autograd("torch_robust::algonquin", _differentiate, setup_context=_save)
