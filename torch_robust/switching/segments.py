"""Waveforms as segments within which the switch state holds still, and the chain over those segments."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_robust._utils import checks
from torch_robust._utils.padding import choose, masked, valid_steps
from torch_robust._utils.precision import widened
from torch_robust.switching.smoother import IMPOSSIBLE


def segmented(waveform: Tensor, lengths: Tensor | None, segment: int) -> tuple[Tensor, Tensor]:
    """``(batch, segments, segment)`` samples with zero padding, and the count of real ones in each segment."""
    checks.waveform(waveform)
    valid = valid_steps(waveform, lengths)
    extra = max(segment - waveform.shape[1], -waveform.shape[1] % segment)
    samples = pad(masked(widened(waveform), valid), (0, extra)).unflatten(1, (-1, segment))
    return samples, pad(valid, (0, extra)).unflatten(1, (-1, segment)).sum(2)


def lag_products(samples: Tensor, counts: Tensor, order: int) -> Tensor:
    """Each segment's sums of v(t - i) v(t - j) for lags 0 to ``order``, in float64; earlier samples are zero."""
    padded = pad(samples.flatten(1).double(), (order, 0))
    lagged = padded.unfold(1, order + 1, 1).flip(-1).unflatten(1, samples.shape[1:])
    real = torch.arange(samples.shape[2], device=samples.device) < counts[..., None]
    return (lagged * real[..., None]).mT @ lagged


def endpoints(like: Tensor) -> tuple[Tensor, Tensor]:
    """Log weights ``(S,)`` that make a path start in the first state and end in the last.

    Ending elsewhere only costs dearly, so that a recording too short to get there still has a likelihood.
    """
    first = torch.arange(like.shape[-1], device=like.device) == 0
    start = torch.where(first, 0.0, IMPOSSIBLE)
    end = torch.where(first.flip(0), 0.0, -1e3)
    return start.to(like.dtype), end.to(like.dtype)


def forward_backward(evidence: Tensor, log_transitions: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
    """Log-likelihoods ``(batch, W)`` and state posteriors for ``(batch, segments, W, S)`` log evidence.

    ``log_transitions`` is ``(W, S, S)``, and ``present`` marks the segments that are not padding.
    """
    start, end = endpoints(evidence)
    steps = evidence.unbind(1)
    past = [start + steps[0]]
    for index in range(1, len(steps)):
        advanced = (past[-1][..., None] + log_transitions).logsumexp(-2) + steps[index]
        past.append(choose(present[:, index], advanced, past[-1]))
    future = [end.expand_as(steps[0])]
    for index in reversed(range(1, len(steps))):
        retreated = (log_transitions + (future[-1] + steps[index])[..., None, :]).logsumexp(-1)
        future.append(choose(present[:, index], retreated, future[-1]))
    probs = (torch.stack(past, 1) + torch.stack(future[::-1], 1)).softmax(-1)
    log_likelihood = (past[-1] + end).logsumexp(-1)
    return masked(log_likelihood, present[:, 0]), masked(probs, present)
