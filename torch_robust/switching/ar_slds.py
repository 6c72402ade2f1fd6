"""The AR-SLDS (Mesot and Barber 2007, section III): a SAR-HMM heard through additive noise.

States switch only between segments, so within one each state is a plain Kalman filter, and
Gaussians merge only at the boundaries.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.padding import masked
from torch_robust._utils.precision import full_precision
from torch_robust.kernels.segment.gain import GAIN_FLOOR, adapt_gain
from torch_robust.kernels.segment.layout import Arguments
from torch_robust.kernels.segment.op import filter_segment
from torch_robust.mixtures.linalg import identity_like
from torch_robust.switching.sar_hmm import SARHMM, residual_gains
from torch_robust.switching.segments import endpoints, forward_backward, lag_products, segmented


class NoiseProcess(NamedTuple):
    coefficients: Tensor
    """``(batch, Q)`` predictor of the noise; a single zero for white noise."""
    variance: Tensor
    """``(batch,)`` of its innovation, or ``(batch, G)`` to try a grid."""


class WaveformPosterior(NamedTuple):
    log_likelihood: Tensor
    """``(batch, words)``, each word under its best noise variance."""
    noise_variance: Tensor
    """``(batch, words)``."""


class Reconstruction(NamedTuple):
    waveform: Tensor
    """``(batch, samples)``: the clean speech under the best word and states."""
    word: Tensor
    """``(batch,)``."""
    states: Tensor
    """``(batch, segments)``; -1 in the padding."""


class _Pass(NamedTuple):
    """Models, M of them, run over words and then noise variances."""

    log_likelihood: Tensor
    evidence: Tensor
    noise_sums: Tensor
    speech: Tensor


def _fit_predictor(products: Tensor) -> tuple[Tensor, Tensor]:
    """Least-squares predictors from lag products, and their error energy."""
    past, target = products[..., 1:, 1:], products[..., 1:, :1]
    ridge = (1e-9 * products[..., :1, :1] + 1e-20) * identity_like(past)
    coefficients = torch.linalg.solve_ex(past + ridge, target).result
    return coefficients[..., 0], products[..., 0, 0] - (coefficients * target).sum((-2, -1))


def guess_noise(samples: Tensor, counts: Tensor, order: int, noise_order: int) -> NoiseProcess:
    """The least that any segment leaves unpredicted bounds the noise; the quietest segments give its colour."""
    products, whole = lag_products(samples, counts, max(order, noise_order)), counts == counts.amax(1, keepdim=True)
    sounding = whole & ((samples != 0).sum(2) > 0.8 * counts)  # Digital silence says nothing about the noise.
    whole = torch.where(sounding.any(1, keepdim=True), sounding, whole)
    errors = masked(_fit_predictor(products)[1] / (counts - order).clamp_min(1), whole, torch.inf)
    ranks = errors.argsort(dim=1, stable=True).argsort(1)
    quiet = whole & (ranks <= 0.15 * whole.sum(1, keepdim=True))
    variance = (masked(errors, quiet).sum(1) / quiet.sum(1)).clamp_min(GAIN_FLOOR).to(samples.dtype)
    if not noise_order:
        return NoiseProcess(samples.new_zeros(len(samples), 1), variance)
    ranks = masked(products[..., 0, 0], whole, torch.inf).argsort(dim=1, stable=True).argsort(1)
    pooled = masked(products, whole & (ranks <= 0.15 * whole.sum(1, keepdim=True))).sum(1)
    return NoiseProcess(_fit_predictor(pooled[:, : noise_order + 1, : noise_order + 1])[0].to(samples.dtype), variance)


class ARSLDS(nn.Module):
    """Classifies and cleans noisy waveforms with a SAR-HMM that was trained on clean ones.

    On the CPU a compiled kernel runs unless gradients are wanted, so score under ``torch.no_grad()``.

    Args:
        model: The trained SAR-HMM, whose parameters are shared.
        noise_order: 0 for white noise; above it, the noise is an autoregressive process in the state.
        noise_grid: Multiples of a first guess at the noise variance. Each word takes its best.
        noise_iterations: EM steps on each of those variances.
        gain_iterations: EM steps on the gain of each segment and state.
        accelerate: Use a faster step with EM's fixed points, for gains and noise alike.
    """

    def __init__(
        self,
        model: SARHMM,
        *,
        noise_order: int = 0,
        noise_grid: Sequence[float] = (1.0, 0.3, 0.001),
        noise_iterations: int = 0,
        gain_iterations: int = 2,
        accelerate: bool = True,
    ) -> None:
        super().__init__()
        self.model, self.noise_order = model, checks.integer("noise_order", noise_order, 0)
        if not isinstance(noise_grid, Sequence) or not noise_grid:
            raise ValueError(f"noise_grid must be a list of at least one factor, got {noise_grid!r}")
        self.noise_grid = [checks.number("each of noise_grid", factor, minimum=0) for factor in noise_grid]
        self.noise_iterations = checks.integer("noise_iterations", noise_iterations, 0)
        self.gain_iterations = checks.integer("gain_iterations", gain_iterations, 0)
        self.accelerate = checks.flag("accelerate", accelerate)

    def _filter(
        self,
        samples: Tensor,
        counts: Tensor,
        speech: Tensor,
        log_transitions: Tensor,
        noise: NoiseProcess,
        statistics: bool,
    ) -> _Pass:
        """``speech`` is ``(batch, M, S, R)``, transitions ``(batch, M, S, S)``, the noise variance ``(batch, M)``."""
        batch, models, states, order = speech.shape
        coefficients = torch.cat(
            [speech, noise.coefficients[:, None, None].expand(-1, models, states, -1)], -1
        ).flatten(1, 2)
        size, variance = coefficients.shape[-1], noise.variance[:, None, :, None]
        first_gains = self._first_gains(samples, counts, speech, noise)
        variances = torch.stack([first_gains, variance.expand_as(first_gains)], -1).flatten(2, 3)
        start, end = endpoints(log_transitions)
        belief, steps = start.expand(batch, models, -1), []
        mean, covariance = (
            samples.new_zeros(batch, models * states, size),
            samples.new_zeros(batch, models * states, size, size),
        )
        for index, (piece, count, pair) in enumerate(
            zip(samples.unbind(1), counts.unbind(1), variances.unbind(1), strict=True)
        ):
            prior = belief
            if index:  # Each state starts from the moments of the states that lead to it.
                routes = (belief[..., None] + log_transitions).mT
                prior, shares = (
                    routes.logsumexp(-1),
                    routes.log_softmax(-1).clamp_min(-40).exp().to(samples.dtype),
                )
                before = mean.view(batch, models, states, size)
                offsets = before[:, :, None] - (mean := shares @ before)[:, :, :, None]
                covariance = (shares @ covariance.reshape(batch, models, states, -1)).view(batch, -1, size, size)
                covariance, mean = (
                    covariance + ((offsets * shares[..., None]).mT @ offsets).flatten(1, 2),
                    mean.flatten(1, 2),
                )
            inputs = piece, count, coefficients, mean, covariance, pair
            evidence, mean, covariance, *more = filter_segment(
                Arguments(*inputs, order, self.gain_iterations, self.accelerate, statistics)
            )
            # Nothing is carried into the padding, where an unstable predictor would overflow.
            mean, covariance = (masked(part, count == piece.shape[1]) for part in (mean, covariance))
            belief = torch.where(count[:, None, None] > 0, prior + evidence.view_as(belief), belief)
            steps.append((evidence, *more))
        stacked = (torch.stack(parts, 1).unflatten(2, (models, states)) for parts in zip(*steps, strict=True))
        return _Pass(masked((belief + end).logsumexp(-1), counts[:, 0] > 0), *stacked)

    @staticmethod
    def _first_gains(samples: Tensor, counts: Tensor, speech: Tensor, noise: NoiseProcess) -> Tensor:
        """The SAR-HMM's gains less what white noise would add to them: exact without noise, a fair start with it."""
        products = lag_products(samples, counts, speech.shape[-1])
        gains = torch.cat(
            [
                residual_gains(product[None], count[None], predictors)
                for product, count, predictors in zip(products, counts, speech, strict=True)
            ]
        )
        added = (noise.variance[..., None] * (1 + speech.square().sum(-1)))[:, None]
        return (gains - added).maximum(0.02 * gains).to(samples.dtype)

    def _score(self, samples: Tensor, counts: Tensor, noise: NoiseProcess | None) -> tuple[WaveformPosterior, Tensor]:
        words, _, order = self.model.coefficients.shape
        batch = len(samples)
        if noise is None:
            colour, guess = guess_noise(samples, counts, order, self.noise_order)
            noise = NoiseProcess(colour, torch.stack([factor * guess for factor in self.noise_grid], 1))
        if (
            noise[0].dim() != 2
            or noise[1].dim() not in (1, 2)
            or {len(noise[0]), len(noise[1])} != {batch}
            or not noise[0].shape[1]
        ):
            raise ValueError(
                f"noise needs coefficients ({batch}, Q) and variance ({batch},) or ({batch}, G), "
                f"got {[tuple(x.shape) for x in noise]}"
            )
        checks.within("the noise variance", noise[1], 0, 1e30, "be finite and not negative")
        colour, grid = noise[0].to(samples.dtype), noise[1].to(samples.dtype).reshape(batch, -1)
        per_model = self.model.coefficients.to(samples.dtype), self.model.log_transitions()
        speech, log_transitions = (
            part.repeat_interleave(grid.shape[1], 0).expand(batch, -1, -1, -1) for part in per_model
        )
        variance = grid.repeat(1, words)
        for remaining in reversed(range(self.noise_iterations + 1)):
            result = self._filter(
                samples, counts, speech, log_transitions, NoiseProcess(colour, variance), remaining > 0
            )
            if remaining:
                probs = forward_backward(result.evidence.double(), log_transitions, counts > 0)[1].to(samples.dtype)
                found, expected = (probs[..., None] * result.noise_sums).sum((1, 3)).unbind(-1)
                variance = adapt_gain(
                    variance, found, expected, counts.sum(1, keepdim=True), self.accelerate
                ).clamp_min(0)
        log_likelihood, best = result.log_likelihood.unflatten(1, (words, -1)).max(2)
        return WaveformPosterior(
            log_likelihood.to(samples.dtype),
            variance.unflatten(1, (words, -1)).gather(2, best[..., None])[..., 0],
        ), colour

    @full_precision
    def forward(
        self, waveform: Tensor, lengths: Tensor | None = None, noise: NoiseProcess | None = None
    ) -> WaveformPosterior:
        """Score ``(batch, samples)`` under every word. Without ``noise``, it is estimated from each recording."""
        return self._score(*segmented(waveform, lengths, self.model.segment), noise)[0]

    @full_precision
    def reconstruct(
        self, waveform: Tensor, lengths: Tensor | None = None, noise: NoiseProcess | None = None
    ) -> Reconstruction:
        """The cleaned waveform and its segmentation, under the most likely word."""
        samples, counts = segmented(waveform, lengths, self.model.segment)
        posterior, colour = self._score(samples, counts, noise)
        word = posterior.log_likelihood.argmax(1, keepdim=True)
        speech, log_transitions = (
            self.model.coefficients.to(samples.dtype)[word],
            self.model.log_transitions()[word],
        )
        result = self._filter(
            samples,
            counts,
            speech,
            log_transitions,
            NoiseProcess(colour, posterior.noise_variance.gather(1, word)),
            True,
        )
        states = forward_backward(result.evidence.double(), log_transitions, counts > 0)[1][:, :, 0].argmax(-1)
        cleaned = result.speech[:, :, 0].take_along_dim(states[..., None, None], 2).flatten(1)
        return Reconstruction(cleaned[:, : waveform.shape[1]], word[:, 0], torch.where(counts > 0, states, -1))
