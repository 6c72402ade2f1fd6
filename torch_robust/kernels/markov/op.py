"""The op, and forward-backward as one call of it, so that a GPU runs both directions at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._utils.padding import masked
from torch_robust.kernels.markov import reference
from torch_robust.kernels.markov.layout import MOST_STATES, Arguments, Outputs
from torch_robust.kernels.runtime.dispatch import Op


def _zero_outputs(arguments: Arguments) -> Outputs:
    return Outputs(arguments.evidence.new_zeros(arguments.evidence.shape))


predict = Op(
    "markov",
    reference.predict,
    _zero_outputs,
    differentiable=True,
    dtypes=[torch.float32, torch.float64],
    fits=lambda arguments: arguments.evidence.is_cpu or arguments.evidence.shape[2] <= MOST_STATES,
    exported=reference.predict_by_scan,
)


class Messages(NamedTuple):
    past: Tensor
    """``(N, T, S)``: log p(state | earlier steps)."""
    future: Tensor
    """``(N, T, S)``: log p(later steps | state), up to a constant for each step."""
    log_likelihood: Tensor
    """``(N,)``."""


def _total(past: Tensor, evidence: Tensor, final: Tensor, lengths: Tensor) -> Tensor:
    steps_left = lengths[:, None] - 1 - torch.arange(past.shape[1], device=past.device)
    ending = masked(final[:, None].expand_as(past), steps_left == 0)
    return masked((past + evidence + ending).logsumexp(-1), steps_left >= 0).sum(1)


def log_likelihood(arguments: Arguments, final: Tensor) -> Tensor:
    """That of ``forward_backward``, from the forward recursion alone. The evidence must be finite in the padding."""
    return _total(predict(arguments).predicted, arguments.evidence, final, arguments.lengths)


def forward_backward(arguments: Arguments, final: Tensor, backend: str = "auto") -> Messages:
    """``final`` has the ``(N, S)`` log weights of ending in each state. Padding is ignored, and comes back zero."""
    steps = torch.arange(arguments.evidence.shape[1], device=final.device)
    steps_left = arguments.lengths[:, None] - 1 - steps
    valid = steps_left >= 0
    evidence = masked(arguments.evidence, valid)

    def reverse(sequences: Tensor) -> Tensor:
        return sequences.gather(1, torch.where(valid, steps_left, steps)[..., None].expand_as(sequences))

    def paired(forwards: Tensor, backwards: Tensor) -> Tensor:
        return torch.stack([forwards, backwards], 1).flatten(0, 1)

    both_ways = Arguments(
        evidence=paired(evidence, reverse(evidence)),
        initial=paired(arguments.initial, final),
        transitions=paired(arguments.transitions, arguments.transitions.mT),
        lengths=paired(arguments.lengths, arguments.lengths),
    )
    past, future = predict(both_ways, backend).predicted.unflatten(0, (-1, 2)).unbind(1)
    return Messages(past, reverse(future), _total(past, evidence, final, arguments.lengths))
