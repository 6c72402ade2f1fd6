"""A Kalman filter with gain adaptation over one segment of a waveform, as a torch custom op.

The hidden state is the last ``order`` samples of the speech and then the last samples of the noise,
each an autoregressive process. Their sum is observed. Each of L lanes is one such model:

    samples       (B, K)        counts (B,): how many of them are real
    coefficients  (B, L, H)     both predictors, end to end
    means         (B, L, H)     covariances (B, L, H, H): the state before the segment
    variances     (B, L, 2)     of the speech's innovation (the gain, to be adapted) and of the noise's

    evidence      (B, L)        after ``iterations`` updates of the gain
    means, covariances          the state after a whole segment
    noise sums    (B, L, 2)     with ``statistics``: the sums that update the noise variance
    speech        (B, L, K)     with ``statistics``: its mean, given the samples up to the segment's end
"""

from typing import Any

import torch
from torch import Tensor

from torch_robust.kernels.runtime.dispatch import launch
from torch_robust.kernels.segment import reference as segment_torch

torch.library.define(
    "torch_robust::segment_filter",
    "(Tensor samples, Tensor counts, Tensor coefficients, Tensor means, Tensor covariances, Tensor variances, "
    "int order, int iterations, bool accelerate, bool statistics) -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
)


def _zero_outputs(*arguments: Any) -> tuple[Tensor, ...]:
    samples, (batch, lanes, size), statistics = arguments[0], arguments[2].shape, arguments[9]
    tails = (), (size,), (size, size), (2,), (samples.shape[1] * statistics,)
    return tuple(samples.new_zeros(batch, lanes, *tail) for tail in tails)


def _on_cpu(*arguments: Any) -> tuple[Tensor, ...]:
    def fused(module: Any) -> tuple[Tensor, ...]:
        outputs = _zero_outputs(*arguments)
        module.run(arguments[:6], arguments[6:], outputs)
        return outputs

    return launch("segment", "auto", arguments[0], fused, lambda: segment_torch.run(*arguments))


torch.library.impl("torch_robust::segment_filter", "cpu", _on_cpu)
torch.library.register_fake("torch_robust::segment_filter", _zero_outputs)


def segment_filter(
    inputs: tuple[Tensor, ...], order: int, iterations: int, accelerate: bool, statistics: bool
) -> tuple[Tensor, ...]:
    """The compiled kernel runs on the CPU when no gradient is wanted; torch does the rest."""
    arguments: tuple[Any, ...] = (*inputs, order, iterations, accelerate, statistics)
    if inputs[0].device.type != "cpu" or (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)):
        return segment_torch.run(*arguments)
    return torch.ops.torch_robust.segment_filter(*(tensor.detach() for tensor in inputs), *arguments[6:])
