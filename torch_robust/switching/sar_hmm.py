"""The switching autoregressive HMM (Mesot and Barber 2007, section II)."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.padding import pad
from torch_robust._utils.precision import safe_log
from torch_robust.kernels.segment.gain import GAIN_FLOOR
from torch_robust.mixtures.densities import LOG_2PI
from torch_robust.mixtures.linalg import identity_like
from torch_robust.switching.segments import forward_backward, lag_products, segmented
from torch_robust.switching.smoother import IMPOSSIBLE


class WordPosterior(NamedTuple):
    log_likelihood: Tensor
    """``(batch, words)``; its largest entry is the recognised word."""
    state_probs: Tensor
    """``(batch, segments, words, states)``."""


def residual_gains(products: Tensor, counts: Tensor, coefficients: Tensor) -> Tensor:
    """Equation 4: the mean squared prediction error ``(batch, segments, W, S)`` of ``(W, S, R)`` predictors."""
    filters = nn.functional.pad(-coefficients.double(), (1, 0), value=1.0)
    energy = products.flatten(2) @ (filters[..., :, None] * filters[..., None, :]).flatten(2).flatten(0, 1).T
    return (energy / counts.clamp_min(1)[..., None]).clamp_min(GAIN_FLOOR).unflatten(2, coefficients.shape[:2])


def _evidence(gains: Tensor, counts: Tensor) -> Tensor:
    return -0.5 * counts[..., None, None] * (gains.log() + LOG_2PI + 1)


def sar_hmm(
    waveform: Tensor,
    coefficients: Tensor,
    log_transitions: Tensor,
    *,
    segment: int,
    lengths: Tensor | None = None,
) -> WordPosterior:
    """Score ``(batch, samples)`` under each word's ``(S, R)`` predictors, at each segment and state's best gain."""
    samples, counts = segmented(waveform, lengths, segment)
    gains = residual_gains(lag_products(samples, counts, coefficients.shape[-1]), counts, coefficients)
    results = forward_backward(_evidence(gains, counts), log_transitions.double(), counts > 0)
    return WordPosterior(*(result.to(samples.dtype) for result in results))


class SARHMM(nn.Module):
    """One left-to-right HMM for each word, whose states are autoregressive processes of the raw waveform.

    Args:
        words: Models.
        states: In each (S).
        order: Of the predictors (R). ``coefficients`` multiply the past samples, so they are the paper's -c.
        segment: Samples between chances to switch (K).
        skips: States that one transition may pass over, which short recordings need.
    """

    allowed: Tensor

    def __init__(self, words: int, *, states: int = 10, order: int = 10, segment: int = 140, skips: int = 1) -> None:
        super().__init__()
        shape = checks.integer("words", words), checks.integer("states", states)
        self.segment = checks.integer("segment", segment, checks.integer("order", order) + 1)
        self.skips = checks.integer("skips", skips, 0)
        self.coefficients = nn.Parameter(torch.zeros(*shape, order))
        self.transition_logits = nn.Parameter(torch.zeros(*shape, states))
        self.register_buffer(
            "allowed", torch.ones(states, states, dtype=torch.bool).triu().tril(skips + 1), persistent=False
        )

    def extra_repr(self) -> str:
        return f"(words, states, order)={tuple(self.coefficients.shape)}, segment={self.segment}, skips={self.skips}"

    def log_transitions(self) -> Tensor:
        """``(words, states, states)`` in float64, from row to column."""
        return self.transition_logits.double().masked_fill(~self.allowed, IMPOSSIBLE).log_softmax(-1)

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> WordPosterior:
        return sar_hmm(waveform, self.coefficients, self.log_transitions(), segment=self.segment, lengths=lengths)

    @torch.no_grad()
    def fit_word(self, word: int, waveforms: Sequence[Tensor], *, iterations: int = 20) -> Tensor:
        """EM for one word on its ``(samples,)`` recordings; returns the log-likelihood before each iteration."""
        checks.integer("word", word, 0, len(self.coefficients) - 1)
        if not len(waveforms):
            raise ValueError(f"there are no recordings of word {word}")
        samples, counts = segmented(
            *pad([waveform.to(self.coefficients.device) for waveform in waveforms]), self.segment
        )
        _, states, order = self.coefficients.shape
        products, present = lag_products(samples, counts, order), counts > 0
        share = (present.cumsum(1) - 1) * states // present.sum(1, keepdim=True).clamp_min(1)
        probs = (nn.functional.one_hot(share.clamp_min(0), states) * present[..., None]).double()[:, :, None]
        gains, history = residual_gains(products, counts, torch.zeros_like(self.coefficients[:1])), []
        self.transition_logits[word] = 0
        for _ in range(checks.integer("iterations", iterations)):
            # The paper omits the division by the gain. Without it, loud segments decide alone and EM can go downhill.
            sums = torch.einsum("bns,bnij->sij", (probs / gains)[:, :, 0], products)
            self.coefficients[word] = torch.linalg.solve(
                sums[:, 1:, 1:] + 1e-6 * identity_like(sums)[1:, 1:], sums[:, 1:, 0]
            )
            gains = residual_gains(products, counts, self.coefficients[word, None])
            with torch.enable_grad():  # The gradient in a log transition is its expected count.
                log_transitions = self.log_transitions()[word, None].detach().requires_grad_()
                log_likelihood, probs = forward_backward(_evidence(gains, counts), log_transitions, present)
                (uses,) = torch.autograd.grad(
                    log_likelihood.sum(), log_transitions, allow_unused=True, materialize_grads=True
                )
            self.transition_logits[word] = safe_log(uses[0] + 1e-2)
            history.append(log_likelihood.sum())
        return torch.stack(history)
