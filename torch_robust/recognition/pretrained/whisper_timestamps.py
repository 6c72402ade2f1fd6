"""Whisper's timestamp tokens (Radford et al. 2023, section 2.3), which count frames of 20 ms within a window."""

import itertools
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad


class Span(NamedTuple):
    start: int
    end: int
    tokens: list[int]


def with_timestamp_rules(chosen: Tensor, logits: Tensor, settings: Any, end: int) -> Tensor:
    """The logits after the ``(batch, steps)`` tokens so far, such that each segment stands between rising times."""
    zero = settings.no_timestamps_token_id + 1
    tokens = torch.arange(logits.shape[1], device=logits.device)
    is_time = tokens >= zero
    if not chosen.shape[1]:
        return logits.masked_fill(~is_time | (tokens > zero + settings.max_initial_timestamp_index), -torch.inf)
    before_last, last = (pad(chosen, (1, 0), value=zero)[:, -2:] >= zero).split(1, 1)
    has_opened = last & before_last
    has_closed = last & ~before_last
    earliest = chosen.amax(1, keepdim=True) + ~has_closed  # A segment may start when the last one ended.
    forbidden = torch.where(is_time, has_opened | (tokens < earliest), has_closed & (tokens < end))
    logits = logits.masked_fill(forbidden | (tokens == zero - 1), -torch.inf)
    # All times together compete with the likeliest other token.
    wants_time = logits[:, zero:].logsumexp(1, keepdim=True) > logits[:, :zero].amax(1, keepdim=True)
    return logits.masked_fill(wants_time & ~is_time, -torch.inf)


def timed_spans(tokens: list[int], zero: int, frames: int) -> tuple[list[Span], int | None]:
    """A window's whole segments. If speech goes on beyond them, also the frame at which the next window is to start."""
    is_time = [token >= zero for token in tokens]
    cuts = [index for index in range(1, len(tokens)) if is_time[index - 1] and is_time[index]]
    if not cuts:
        latest = max(tokens) - zero
        return [Span(0, latest or frames, tokens)], None
    is_complete = is_time[-2:] == [False, True]
    edges = [0, *cuts, len(tokens)] if is_complete else [0, *cuts]
    parts = [tokens[first:last] for first, last in itertools.pairwise(edges)]
    spans = [Span(part[0] - zero, part[-1] - zero, part) for part in parts]
    return spans, None if is_complete else spans[-1].end
