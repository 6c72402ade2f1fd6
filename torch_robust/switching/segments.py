"""Waveforms as segments within which the switch state holds still, and the chain over those segments."""

import torch
from einops import rearrange, repeat
from torch import Tensor
from torch.nn.functional import pad

from torch_robust._utils import checks
from torch_robust._utils.padding import masked, valid_steps
from torch_robust._utils.precision import require_float64, widened
from torch_robust.kernels.markov import op as markov
from torch_robust.kernels.markov.layout import Arguments
from torch_robust.kernels.slds.layout import IMPOSSIBLE


def segmented(waveform: Tensor, lengths: Tensor | None, segment: int) -> tuple[Tensor, Tensor]:
    """``(batch, segments, segment)`` samples with zero padding, and the count of real ones in each segment."""
    checks.waveform(waveform)
    require_float64("a model of raw waveforms", waveform.device)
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


def forward_backward(evidence: Tensor, log_transitions: Tensor, valid_segments: Tensor) -> tuple[Tensor, Tensor]:
    """Log-likelihoods ``(batch, W)`` and state posteriors for ``(batch, segments, W, S)`` log evidence.

    ``log_transitions`` is ``([batch,] W, S, S)``, and ``valid_segments`` marks the segments that are not padding.
    """
    batch, _, words, _ = evidence.shape
    start, end = endpoints(evidence)
    sequences = rearrange(evidence, "batch segment word state -> (batch word) segment state")
    chains = Arguments(
        evidence=sequences,
        initial=start.expand(batch * words, -1),
        transitions=log_transitions.flatten(0, -3),
        lengths=repeat(valid_segments.sum(1), "batch -> (batch word)", word=words),
    )
    past, future, log_likelihood = markov.forward_backward(chains, end.expand(batch * words, -1))
    probs = (past + sequences + future).softmax(-1)
    probs = rearrange(probs, "(batch word) segment state -> batch segment word state", word=words)
    return log_likelihood.view(batch, words), masked(probs, valid_segments)
