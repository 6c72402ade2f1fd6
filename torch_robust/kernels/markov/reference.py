"""The forward recursion in plain torch (Rabiner and Juang 1993)."""

import torch
from torch import Tensor

from torch_robust._utils.chunking import recomputed
from torch_robust._utils.exporting import scan
from torch_robust._utils.padding import masked, valid_steps
from torch_robust.kernels.markov.layout import Arguments, Outputs


def _advance(joint: Tensor, transitions: Tensor) -> Tensor:
    """p(next | steps so far) = Σ p(state | steps so far) p(next | state)."""
    filtered = joint.log_softmax(-1).unflatten(0, (-1, transitions.shape[0]))
    return (filtered[..., None] + transitions).logsumexp(-2).flatten(0, 1)


def predict(arguments: Arguments) -> Outputs:
    predicted = [arguments.initial]
    for evidence in arguments.evidence.unbind(1)[:-1]:
        predicted.append(recomputed(_advance)(predicted[-1] + evidence, arguments.transitions))
    valid = torch.arange(len(predicted), device=arguments.lengths.device) < arguments.lengths[:, None]
    return Outputs(masked(torch.stack(predicted, 1), valid))


def predict_by_scan(arguments: Arguments) -> Outputs:
    def step(predicted: Tensor, evidence: Tensor) -> tuple[Tensor, Tensor]:
        return _advance(predicted + evidence, arguments.transitions), predicted.clone()

    predicted = scan(step, arguments.initial.contiguous(), arguments.evidence.transpose(0, 1)).transpose(0, 1)
    return Outputs(masked(predicted, valid_steps(predicted, arguments.lengths)))
