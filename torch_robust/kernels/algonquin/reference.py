"""The Algonquin op in plain torch: any device, any precision, twice differentiable.

Equation numbers are those of Kristjansson (2002); ``cell`` explains the symbols.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.padding import masked
from torch_robust.kernels.algonquin.cell import next_shift, residual_variance
from torch_robust.kernels.algonquin.layout import Arguments, Candidates, Moments, Outputs, Shortlist, visited


def infer(arguments: Arguments) -> Outputs:
    error, phase = arguments.likelihood.unbind()
    kept_scores = visited(arguments) if arguments.keep_scores else 0

    # The union is quoted because torch 2.9 cannot trace one.
    def infer_rows(
        rows: Tensor, log_prior: Tensor, valid: Tensor, chosen: "Tensor | None" = None
    ) -> tuple[Tensor, ...]:
        y, mu_n, v_n, mu_h, v_h = rows.transpose(0, 1)[:, :, None]
        speech = arguments.speech if chosen is None else arguments.speech[:, chosen]
        mu_x, v_x = speech.unbind()
        log_prior = log_prior if chosen is None else log_prior.gather(1, chosen)
        gap = mu_x + (mu_h - mu_n)
        v_u = v_x + v_h
        shift = torch.zeros_like(y)
        for remaining in reversed(range(arguments.iterations)):
            point = gap + shift
            # (8.3): a = dg/dx = 1 / (1 + exp(n - x - h)).
            a = point.sigmoid()
            # (8.1), (8.2): r = y - g(z0) - G (mu - z0).
            residual = (y - mu_n) - softplus(point, threshold=40) + a * shift
            variance = residual_variance(a, v_u, v_n, error, phase)
            pull = residual / variance
            if remaining:
                shift = next_shift(shift, a, pull, v_u, v_n, arguments.step)

        # (8.17), (8.18): gamma = N(r; 0, S) over the bands, and rho is proportional to gamma pi.
        evidence = -0.5 * (residual * pull + variance.log() + math.log(2 * math.pi)).sum(-1)
        logits = log_prior + evidence * arguments.coolness
        weights = logits.softmax(-1)[:, None]

        pull_u = a * pull
        pull_n = (1 - a) * pull
        info_u = a.square() / variance
        info_n = (1 - a).square() / variance
        # (8.15), (8.16): eta_x = mu_x + v_x a r / S, and Phi_xx = v_x - (a v_x)² / S.
        means = mu_x + v_x * pull_u
        variances = v_x * (1 - v_x * info_u)
        # (8.19): the moments of the mixture.
        mean = weights @ means
        moments = Moments(
            speech_mean=mean,
            speech_variance=weights @ (variances + (means - mean).square()),
            noise_pull=weights @ pull_n,
            noise_square=weights @ pull_n.square(),
            noise_information=weights @ info_n,
            channel_pull=weights @ pull_u,
            channel_square=weights @ pull_u.square(),
            channel_information=weights @ info_u,
        )
        return (
            masked(torch.cat(moments, 1), valid),
            masked(logits.logsumexp(-1), valid),
            masked((log_prior + evidence).logsumexp(-1), valid),
            masked(evidence[:, :kept_scores], valid),
        )

    _, rows, bands = arguments.frames.shape
    by_row = [arguments.frames.transpose(0, 1), arguments.log_weights.expand(rows, -1), arguments.valid]
    if arguments.shortlist is not None:
        by_row.append(arguments.shortlist)
    moments, tempered, untempered, scores = in_chunks(infer_rows, *by_row, cost=visited(arguments) * bands)
    return Outputs(moments.transpose(0, 1).contiguous(), tempered, untempered, scores)


def select_by(run: Callable[[Arguments], Outputs], candidates: Candidates) -> Tensor:
    """The components that score best when ``run`` makes one pass over all of them."""
    frames, log_weights, speech, likelihood, coolness, valid, keep = candidates

    def best(rows: Tensor, log_prior: Tensor, valid: Tensor) -> tuple[Tensor]:
        one_pass = Arguments(
            frames=rows.transpose(0, 1),
            log_weights=log_prior,
            speech=speech,
            likelihood=likelihood,
            coolness=coolness,
            valid=valid,
            shortlist=None,
            iterations=1,
            step=1.0,
            keep_scores=True,
        )
        logits = log_prior + run(one_pass).scores * coolness
        return (logits.topk(keep, sorted=False).indices,)

    log_weights = log_weights.expand(valid.shape[0], -1)
    (components,) = in_chunks(best, frames.transpose(0, 1), log_weights, valid, cost=log_weights.shape[1])
    return components


def select(candidates: Candidates) -> Shortlist:
    return Shortlist(select_by(infer, candidates))
