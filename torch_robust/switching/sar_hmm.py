"""The switching autoregressive HMM (Mesot and Barber 2007, section II)."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from einops import rearrange
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.padding import pad
from torch_robust._utils.precision import require_float64, safe_log
from torch_robust.kernels.segment.gain import GAIN_FLOOR
from torch_robust.kernels.slds.layout import IMPOSSIBLE
from torch_robust.mixtures.densities import LOG_2PI
from torch_robust.mixtures.linalg import identity_like
from torch_robust.switching.segments import forward_backward, lag_products, segmented


class WordPosterior(NamedTuple):
    log_likelihood: Tensor
    """``(batch, words)``; its largest entry is the recognised word."""
    state_probs: Tensor
    """``(batch, segments, words, states)``."""


def residual_gains(products: Tensor, counts: Tensor, coefficients: Tensor) -> Tensor:
    """Equation 4: the mean squared error ``(batch, segments, W, S)`` of ``([batch,] W, S, R)`` predictors."""
    filters = nn.functional.pad(-coefficients.double(), (1, 0), value=1.0)
    outer = filters[..., :, None] * filters[..., None, :]
    energy = products.flatten(2) @ rearrange(outer, "... word state i j -> ... (i j) (word state)")
    gains = (energy / counts.clamp_min(1)[..., None]).clamp_min(GAIN_FLOOR)
    return gains.unflatten(2, coefficients.shape[-3:-1])


def _evidence(gains: Tensor, counts: Tensor) -> Tensor:
    """A segment's log density at its best gain, where the squared errors add up to one for each sample."""
    return -0.5 * counts[..., None, None] * (gains.log() + LOG_2PI + 1)


def _even_split(valid: Tensor, states: int) -> Tensor:
    """State probabilities ``(batch, segments, 1, S)`` that give each state an equal stretch of each recording."""
    state = (valid.cumsum(1) - 1) * states // valid.sum(1, keepdim=True).clamp_min(1)
    probs = nn.functional.one_hot(state.clamp_min(0), states) * valid[..., None]
    return probs.double()[:, :, None]


def _fit_predictors(products: Tensor, probs: Tensor, gains: Tensor) -> Tensor:
    """Equation 5: each state's ``(S, R)`` predictor, by weighted least squares."""
    # The paper omits the division by the gain. Without it, loud segments decide alone and EM can go downhill.
    sums = torch.einsum("bns,bnij->sij", (probs / gains)[:, :, 0], products)
    past = sums[:, 1:, 1:]
    return torch.linalg.solve_ex(past + 1e-6 * identity_like(past), sums[:, 1:, 0]).result


class SARHMM(Float32Module):
    """One left-to-right HMM for each word, whose states are autoregressive processes of the raw waveform.

    This is the switching autoregressive HMM in section II of Mesot and Barber (2007).

    Args:
        words: Models.
        states: In each (S).
        order: Of the predictors (R). ``coefficients`` multiply the past samples, so they are the paper's -c.
        segment: Samples between chances to switch (K).
        skips: States that one transition may pass over, which short recordings need.

    Example:
        >>> model = SARHMM(2, states=2, order=2, segment=50)
        >>> low, high = torch.sin(0.1 * torch.arange(400)), torch.sin(2.0 * torch.arange(400))
        >>> histories = model.fit_word(0, [low]), model.fit_word(1, [high])
        >>> model(torch.stack([high, low])).log_likelihood.argmax(1)
        tensor([1, 0])
    """

    allowed: Tensor
    _float32_fields = ("log_likelihood",)

    def __init__(self, words: int, *, states: int = 10, order: int = 10, segment: int = 140, skips: int = 1) -> None:
        super().__init__()
        checks.integer("words", words)
        checks.integer("states", states)
        checks.integer("order", order)
        self.segment = checks.integer("segment", segment, order + 1)
        self.skips = checks.integer("skips", skips, 0)
        self.coefficients = nn.Parameter(torch.zeros(words, states, order))
        self.transition_logits = nn.Parameter(torch.zeros(words, states, states))
        allowed = torch.ones(states, states, dtype=torch.bool).triu().tril(skips + 1)
        self.register_buffer("allowed", allowed, persistent=False)

    def extra_repr(self) -> str:
        return f"(words, states, order)={tuple(self.coefficients.shape)}, segment={self.segment}, skips={self.skips}"

    def log_transitions(self) -> Tensor:
        """``(words, states, states)`` in float64, from row to column."""
        require_float64("SARHMM", self.transition_logits.device)
        return self.transition_logits.double().masked_fill(~self.allowed, IMPOSSIBLE).log_softmax(-1)

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> WordPosterior:
        """Score a batch under every word.

        Args:
            waveform: ``(batch, samples)``.
            lengths: ``(batch,)`` samples, or None.

        Returns:
            ``log_likelihood``, ``(batch, words)``, and ``state_probs``, ``(batch, segments, words, states)``.
        """
        samples, counts = segmented(waveform, lengths, self.segment)
        products = lag_products(samples, counts, self.coefficients.shape[-1])
        gains = residual_gains(products, counts, self.coefficients)
        log_likelihood, probs = forward_backward(_evidence(gains, counts), self.log_transitions(), counts > 0)
        return WordPosterior(log_likelihood.to(samples.dtype), probs.to(samples.dtype))

    @torch.no_grad()
    def fit_word(self, word: int, waveforms: Sequence[Tensor], *, iterations: int = 20) -> Tensor:
        """EM for one word on its ``(samples,)`` recordings; returns the log-likelihood before each iteration."""
        checks.integer("word", word, 0, len(self.coefficients) - 1)
        checks.integer("iterations", iterations)
        if not len(waveforms):
            raise ValueError(f"there are no recordings of word {word}")
        samples, counts = segmented(*pad(waveforms, self.coefficients.device), self.segment)
        _, states, order = self.coefficients.shape
        products = lag_products(samples, counts, order)
        valid = counts > 0

        probs = _even_split(valid, states)
        gains = residual_gains(products, counts, torch.zeros_like(self.coefficients[:1]))
        self.transition_logits[word] = 0
        history = []
        for _ in range(iterations):
            self.coefficients[word] = _fit_predictors(products, probs, gains)
            gains = residual_gains(products, counts, self.coefficients[word, None])
            with torch.enable_grad():  # The gradient in a log transition is its expected count.
                log_transitions = self.log_transitions()[word, None].detach().requires_grad_()
                log_likelihood, probs = forward_backward(_evidence(gains, counts), log_transitions, valid)
                total = log_likelihood.sum()
                (uses,) = torch.autograd.grad(total, log_transitions, allow_unused=True, materialize_grads=True)
            self.transition_logits[word] = safe_log(uses[0] + 1e-2)
            history.append(total.detach())
        return torch.stack(history)
