"""The reference back end of the Algonquin op: any device, any precision, twice differentiable."""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.padding import masked
from torch_robust.kernels.algonquin.cell import next_shift, residual_variance


def forward(
    frames: Tensor,
    log_weights: Tensor,
    speech: Tensor,
    likelihood: Tensor,
    coolness: Tensor,
    valid: Tensor,
    shortlist: Tensor | None,
    iterations: int,
    step: float,
    keep_scores: bool,
) -> tuple[Tensor, ...]:
    """See ``torch_robust.kernels.algonquin.op`` for the layout of the arguments and results."""
    error, phase = likelihood
    width = log_weights.shape[1] if shortlist is None else shortlist.shape[1]

    def infer(rows: Tensor, log_prior: Tensor, valid: Tensor, chosen: Tensor | None = None) -> tuple[Tensor, ...]:
        y, mu_n, v_n, mu_h, v_h = rows[:, :, None]
        mu_x, v_x = speech if chosen is None else speech[:, chosen]
        log_prior = log_prior if chosen is None else log_prior.gather(1, chosen)
        gap, v_u, shift = mu_x + (mu_h - mu_n), v_x + v_h, torch.zeros_like(y)
        for remaining in reversed(range(iterations)):
            point = gap + shift
            a = point.sigmoid()
            residual = (y - mu_n) - softplus(point, threshold=40) + a * shift
            variance = residual_variance(a, v_u, v_n, error, phase)
            pull = residual / variance
            if remaining:
                shift = next_shift(shift, a, pull, v_u, v_n, step)

        evidence = -0.5 * (residual * pull + variance.log() + math.log(2 * math.pi)).sum(-1)
        logits = log_prior + evidence * coolness
        weights = logits.softmax(-1)[:, None]
        pull_u, pull_n = a * pull, (1 - a) * pull
        info_u, info_n = a.square() / variance, (1 - a).square() / variance
        means = mu_x + v_x * pull_u
        mean = weights @ means
        spread = v_x * (1 - v_x * info_u) + (means - mean).square()
        terms = spread, pull_n, pull_n.square(), info_n, pull_u, pull_u.square(), info_u
        moments = torch.cat([mean, *(weights @ term for term in terms)], 1)
        totals = torch.stack([logits.logsumexp(-1), (log_prior + evidence).logsumexp(-1)], 1)
        return (
            masked(moments, valid),
            masked(totals, valid),
            masked(evidence[:, : width * keep_scores], valid),
        )

    extra = () if shortlist is None else (shortlist,)
    moments, totals, scores = in_chunks(
        lambda rows, *rest: infer(rows.transpose(0, 1), *rest),
        frames.transpose(0, 1),
        log_weights.expand(valid.shape[0], -1),
        valid,
        *extra,
        cost=width * frames.shape[-1],
    )
    return moments.transpose(0, 1).contiguous(), totals, scores
