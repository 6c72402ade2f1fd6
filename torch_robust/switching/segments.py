"""Waveforms as segments within which the switch state holds still, and the chain over those segments."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_robust._utils import checks
from torch_robust._utils.padding import masked, valid_steps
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
    lagged = (
        pad(samples.flatten(1).double(), (order, 0)).unfold(1, order + 1, 1).flip(-1).unflatten(1, samples.shape[1:])
    )
    return (lagged * (torch.arange(samples.shape[2], device=samples.device) < counts[..., None])[..., None]).mT @ lagged


def endpoints(like: Tensor) -> tuple[Tensor, Tensor]:
    """Log weights ``(S,)`` that make a path start in the first state and end in the last.

    Ending elsewhere only costs dearly, so that a recording too short to get there still has a likelihood.
    """
    first = torch.arange(like.shape[-1], device=like.device) == 0
    return torch.where(first, 0.0, IMPOSSIBLE).to(like.dtype), torch.where(first.flip(0), 0.0, -1e3).to(like.dtype)


def forward_backward(evidence: Tensor, log_transitions: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
    """Log-likelihoods ``(batch, W)`` and state posteriors for ``(batch, segments, W, S)`` log evidence.

    ``log_transitions`` is ``(W, S, S)``, and ``present`` marks the segments that are not padding.
    """
    start, end = endpoints(evidence)
    steps, there = evidence.unbind(1), present[..., None, None].unbind(1)
    past, future = [start + steps[0]], [end.expand_as(steps[0])]
    for step, here in zip(steps[1:], there[1:], strict=True):
        past.append(torch.where(here, (past[-1][..., None] + log_transitions).logsumexp(-2) + step, past[-1]))
    for step, here in zip(steps[:0:-1], there[:0:-1], strict=True):
        future.append(
            torch.where(here, (log_transitions + (future[-1] + step)[..., None, :]).logsumexp(-1), future[-1])
        )
    probs = (torch.stack(past, 1) + torch.stack(future[::-1], 1)).softmax(-1)
    return masked((past[-1] + end).logsumexp(-1), present[:, 0]), masked(probs, present)
