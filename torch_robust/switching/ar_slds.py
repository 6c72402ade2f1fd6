"""The AR-SLDS (Mesot and Barber 2007, section III): a SAR-HMM heard through additive noise.

States switch only between segments, so within one each state is a plain Kalman filter, and
Gaussians merge only at the boundaries.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.modules import Float32Module, narrowed
from torch_robust._utils.padding import choose, masked, stack_fields
from torch_robust._utils.precision import floored_softmax, full_precision
from torch_robust.kernels.segment.gain import adapt_gain
from torch_robust.kernels.segment.layout import Arguments
from torch_robust.kernels.segment.op import filter_segment
from torch_robust.switching.noise_process import NoiseProcess, checked_noise, guess_noise
from torch_robust.switching.sar_hmm import SARHMM, residual_gains
from torch_robust.switching.segments import endpoints, forward_backward, lag_products, segmented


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
    """One run of the filter over M models: words, and within each its noise variances."""

    log_likelihood: Tensor
    """``(batch, M)``."""
    evidence: Tensor
    """``(batch, segments, M, S)``. The fields below have the same leading axes."""
    noise_sums: Tensor
    speech: Tensor


def _first_gains(samples: Tensor, counts: Tensor, speech: Tensor, noise: NoiseProcess) -> Tensor:
    """The SAR-HMM's gains less what white noise would add to them: exact without noise, a fair start with it."""
    products = lag_products(samples, counts, speech.shape[-1])
    items = zip(products, counts, speech, strict=True)
    gains = torch.cat([residual_gains(product[None], count[None], own) for product, count, own in items])
    added = (noise.variance[..., None] * (1 + speech.square().sum(-1)))[:, None]
    return (gains - added).maximum(0.02 * gains).to(samples.dtype)


def _merged(routes: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Each state's moments, from those of the states that lead to it by ``(batch, M, to, from)`` log ``routes``."""
    batch, models, states, _ = routes.shape
    size = mean.shape[-1]
    shares = floored_softmax(routes).to(mean.dtype)
    before = mean.view(batch, models, states, size)
    after = shares @ before
    offsets = before[:, :, None] - after[:, :, :, None]
    within = (shares @ covariance.reshape(batch, models, states, -1)).view(batch, -1, size, size)
    between = ((offsets * shares[..., None]).mT @ offsets).flatten(1, 2)
    return after.flatten(1, 2), within + between


class ARSLDS(Float32Module):
    """Classifies and cleans noisy waveforms with a SAR-HMM that was trained on clean ones (Mesot and Barber 2007).

    On the CPU a compiled kernel runs unless gradients are wanted, so score under ``torch.no_grad()``.

    Args:
        model: The trained SAR-HMM, whose parameters are shared.
        noise_order: 0 for white noise; above it, the noise is an autoregressive process in the state.
        noise_grid: Multiples of a first guess at the noise variance. Each word takes its best.
        noise_iterations: EM steps on each of those variances.
        gain_iterations: EM steps on the gain of each segment and state.
        accelerate: Use a faster step with EM's fixed points, for gains and noise alike.

    Example:
        >>> from torch_robust.switching import SARHMM
        >>> model = ARSLDS(SARHMM(2, states=3, order=2, segment=50))
        >>> with torch.no_grad():
        ...     cleaned = model.reconstruct(torch.randn(1, 400))
        >>> cleaned.waveform.shape, cleaned.states.shape
        (torch.Size([1, 400]), torch.Size([1, 8]))
    """

    _float32_fields = "log_likelihood", "noise_variance"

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
        self.model = model
        self.noise_order = checks.integer("noise_order", noise_order, 0)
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
        # (6) and (7): the hidden vector holds the last samples of the speech, and then those of the noise.
        colour = noise.coefficients[:, None, None].expand(-1, models, states, -1)
        coefficients = torch.cat([speech, colour], -1).flatten(1, 2)
        size = coefficients.shape[-1]
        gains = _first_gains(samples, counts, speech, noise)
        noise_variance = noise.variance[:, None, :, None].expand_as(gains)
        variances = torch.stack([gains, noise_variance], -1).flatten(2, 3)

        start, end = endpoints(log_transitions)
        belief = start.expand(batch, models, -1)
        mean = samples.new_zeros(batch, models * states, size)
        covariance = samples.new_zeros(batch, models * states, size, size)
        steps = []
        segments = zip(samples.unbind(1), counts.unbind(1), variances.unbind(1), strict=True)
        for index, (piece, count, pair) in enumerate(segments):
            prior = belief
            if index:
                routes = (belief[..., None] + log_transitions).mT
                prior = routes.logsumexp(-1)
                mean, covariance = _merged(routes, mean, covariance)
            settings = order, self.gain_iterations, self.accelerate, statistics
            filtered = filter_segment(Arguments(piece, count, coefficients, mean, covariance, pair, *settings))
            # Nothing is carried into the padding, where an unstable predictor would overflow.
            whole = count == piece.shape[1]
            mean = masked(filtered.means, whole)
            covariance = masked(filtered.covariances, whole)
            belief = choose(count > 0, prior + filtered.evidence.view_as(belief), belief)
            steps.append((filtered.evidence, filtered.noise_sums, filtered.speech))

        evidence, noise_sums, cleaned = (part.unflatten(2, (models, states)) for part in stack_fields(steps, 1))
        log_likelihood = masked((belief + end).logsumexp(-1), counts[:, 0] > 0)
        return _Pass(log_likelihood, evidence, noise_sums, cleaned)

    def _score(self, samples: Tensor, counts: Tensor, noise: NoiseProcess | None) -> tuple[WaveformPosterior, Tensor]:
        words, _, order = self.model.coefficients.shape
        if noise is None:
            colour, guess = guess_noise(samples, counts, order, self.noise_order)
            noise = NoiseProcess(colour, torch.stack([factor * guess for factor in self.noise_grid], 1))
        colour, grid = checked_noise(noise, samples)

        def per_model(per_word: Tensor) -> Tensor:
            return per_word.repeat_interleave(grid.shape[1], 0).expand(len(samples), -1, -1, -1)

        speech = per_model(self.model.coefficients.to(samples.dtype))
        log_transitions = per_model(self.model.log_transitions())
        variance = grid.repeat(1, words)
        for _ in range(self.noise_iterations):
            result = self._filter(samples, counts, speech, log_transitions, NoiseProcess(colour, variance), True)
            _, probs = forward_backward(result.evidence.double(), log_transitions, counts > 0)
            found, expected = (probs.to(samples.dtype)[..., None] * result.noise_sums).sum((1, 3)).unbind(-1)
            variance = adapt_gain(variance, found, expected, counts.sum(1, keepdim=True), self.accelerate).clamp_min(0)

        result = self._filter(samples, counts, speech, log_transitions, NoiseProcess(colour, variance), False)
        log_likelihood, best = result.log_likelihood.unflatten(1, (words, -1)).max(2)
        best_variance = variance.unflatten(1, (words, -1)).gather(2, best[..., None])[..., 0]
        return WaveformPosterior(log_likelihood.to(samples.dtype), best_variance), colour

    @full_precision
    def forward(
        self, waveform: Tensor, lengths: Tensor | None = None, noise: NoiseProcess | None = None
    ) -> WaveformPosterior:
        """Score a batch under every word.

        Args:
            waveform: Noisy ``(batch, samples)``.
            lengths: ``(batch,)`` samples, or None.
            noise: Without it, the noise is estimated from each recording.

        Returns:
            ``log_likelihood`` and ``noise_variance``, each ``(batch, words)``.
        """
        samples, counts = segmented(waveform, lengths, self.model.segment)
        posterior, _ = self._score(samples, counts, noise)
        return posterior

    @narrowed
    @full_precision
    def reconstruct(
        self, waveform: Tensor, lengths: Tensor | None = None, noise: NoiseProcess | None = None
    ) -> Reconstruction:
        """The cleaned waveform and its segmentation, under the most likely word."""
        samples, counts = segmented(waveform, lengths, self.model.segment)
        posterior, colour = self._score(samples, counts, noise)
        word = posterior.log_likelihood.argmax(1, keepdim=True)
        speech = self.model.coefficients.to(samples.dtype)[word]
        log_transitions = self.model.log_transitions()[word]
        noise = NoiseProcess(colour, posterior.noise_variance.gather(1, word))
        result = self._filter(samples, counts, speech, log_transitions, noise, True)
        _, probs = forward_backward(result.evidence.double(), log_transitions, counts > 0)
        states = probs[:, :, 0].argmax(-1)
        cleaned = result.speech[:, :, 0].take_along_dim(states[..., None, None], 2).flatten(1)
        return Reconstruction(cleaned[:, : waveform.shape[1]], word[:, 0], torch.where(counts > 0, states, -1))
