"""The forward recursion in plain torch (Rabiner and Juang 1993)."""

import torch
from torch import Tensor

from torch_robust._utils.chunking import recomputed
from torch_robust._utils.padding import masked
from torch_robust.kernels.markov.layout import Arguments, Outputs


def _advance(joint: Tensor, transitions: Tensor) -> Tensor:
    """p(next | steps so far) = Σ p(state | steps so far) p(next | state)."""
    filtered = joint.log_softmax(-1).unflatten(0, (-1, len(transitions)))
    return (filtered[..., None] + transitions).logsumexp(-2).flatten(0, 1)


def predict(arguments: Arguments) -> Outputs:
    predicted = [arguments.initial]
    for evidence in arguments.evidence.unbind(1)[:-1]:
        predicted.append(recomputed(_advance)(predicted[-1] + evidence, arguments.transitions))
    valid = torch.arange(len(predicted), device=arguments.lengths.device) < arguments.lengths[:, None]
    return Outputs(masked(torch.stack(predicted, 1), valid))
