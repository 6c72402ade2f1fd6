"""The AR-SLDS (Mesot and Barber 2007, section III): a SAR-HMM observed in additive noise.

States switch only between segments, so within one each state is a plain Kalman filter, and
Gaussians merge only at the boundaries.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from einops import repeat
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.modules import Float32Module, narrowed
from torch_robust._utils.padding import masked
from torch_robust._utils.precision import full_precision
from torch_robust.kernels.segment.dense import Segments, filter_each
from torch_robust.kernels.segment.gain import GAIN_FLOOR, adapt_gain
from torch_robust.kernels.segment.layout import Arguments, Outputs
from torch_robust.kernels.segment.op import filter_segments
from torch_robust.switching.correction import correct
from torch_robust.switching.noise_process import NoiseProcess, checked_noise, guess_noise
from torch_robust.switching.sar_hmm import SARHMM, residual_gains
from torch_robust.switching.segments import forward_backward, lag_products, segmented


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


class SmoothedWaveform(NamedTuple):
    waveform: Tensor
    """``(batch, samples)``: the clean speech under the best word and states, given all samples."""
    word: Tensor
    """``(batch,)``."""
    state_probs: Tensor
    """``(batch, segments, states)``, of that word."""


def _first_gains(samples: Tensor, counts: Tensor, speech: Tensor, noise: NoiseProcess) -> Tensor:
    """The SAR-HMM's gains less what white noise would add to them: exact without noise, a fair start with it."""
    products = lag_products(samples, counts, speech.shape[-1])
    gains = residual_gains(products, counts, speech)
    added = (noise.variance[..., None] * (1 + speech.square().sum(-1)))[:, None]
    return (gains - added).maximum(0.02 * gains).to(samples.dtype)


def _lanes(arguments: Arguments, result: Outputs) -> Segments:
    """Every segment in every state of one model, with the start and the gain that the filter gave it."""
    gains = masked(result.gains[:, :, 0], arguments.counts > 0, 1.0)
    return Segments(
        samples=arguments.samples[:, :, None].expand(*gains.shape, -1),
        counts=arguments.counts[..., None].expand_as(gains),
        coefficients=arguments.coefficients.expand(*gains.shape, -1),
        means=result.means[:, :, 0],
        covariances=result.covariances[:, :, 0],
        variances=torch.stack([gains, arguments.noise_variance[..., None].expand_as(gains)], -1),
    )


def _in_states(by_state: Tensor, states: Tensor) -> Tensor:
    """``(batch, segments, S, ...)`` at the ``(batch, segments)`` states."""
    items = torch.arange(states.shape[0], device=states.device)[:, None]
    return by_state[items, torch.arange(states.shape[1], device=states.device), states]


class ARSLDS(Float32Module):
    """Classifies and cleans noisy waveforms with a SAR-HMM that was trained on clean ones (Mesot and Barber 2007).

    Where gradients are wanted it keeps every segment's covariances, so score under ``torch.no_grad()``.

    Args:
        model: The trained SAR-HMM, whose parameters are shared.
        noise_order: 0 for white noise; above it, the noise is an autoregressive process in the state.
        noise_grid: Multiples of a first guess at the noise variance. Each word takes its best. The guess comes from
            the quietest segments, so it is too low; and small multiples win too often, as gains absorb the noise.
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
        noise_grid: Sequence[float] = (1.3,),
        noise_iterations: int = 0,
        gain_iterations: int = 4,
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

    def _arguments(
        self, samples: Tensor, counts: Tensor, speech: Tensor, log_transitions: Tensor, noise: NoiseProcess
    ) -> Arguments:
        """``speech`` is ``(batch, M, S, R)``, transitions ``(batch, M, S, S)``, the noise variance ``(batch, M)``."""
        _, models, states, order = speech.shape
        # (6) and (7): the hidden vector holds the last samples of the speech, and then those of the noise.
        colour = noise.coefficients[:, None, None].expand(-1, models, states, -1)
        return Arguments(
            samples=samples,
            counts=counts,
            coefficients=torch.cat([speech, colour], -1),
            log_transitions=log_transitions,
            gains=_first_gains(samples, counts, speech, noise),
            noise_variance=noise.variance,
            order=order,
            iterations=self.gain_iterations,
            accelerate=self.accelerate,
            statistics=False,
            keep_starts=False,
        )

    def _score(self, samples: Tensor, counts: Tensor, noise: NoiseProcess | None) -> tuple[WaveformPosterior, Tensor]:
        words, _, order = self.model.coefficients.shape
        if noise is None:
            colour, guess = guess_noise(samples, counts, order, self.noise_order)
            noise = NoiseProcess(colour, torch.stack([factor * guess for factor in self.noise_grid], 1))
        colour, grid = checked_noise(noise, samples)

        def per_model(per_word: Tensor) -> Tensor:
            models = repeat(per_word, "word ... -> (word level) ...", level=grid.shape[1])
            return models.expand(len(samples), -1, -1, -1)

        speech = per_model(self.model.coefficients.to(samples.dtype))
        log_transitions = per_model(self.model.log_transitions())
        variance = repeat(grid, "batch level -> batch (word level)", word=words).contiguous()
        for remaining in reversed(range(self.noise_iterations + 1)):
            arguments = self._arguments(samples, counts, speech, log_transitions, NoiseProcess(colour, variance))
            result = filter_segments(arguments._replace(statistics=remaining > 0))
            totals, probs = forward_backward(result.evidence.double(), log_transitions, counts > 0)
            if remaining:
                found, expected = (probs.to(samples.dtype)[..., None] * result.noise_sums).sum((1, 3)).unbind(-1)
                length = counts.sum(1, keepdim=True)
                variance = adapt_gain(variance, found, expected, length, self.accelerate).clamp_min(0)
        log_likelihood, best = totals.unflatten(1, (words, -1)).max(2)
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

    def _filter_best_word(
        self, waveform: Tensor, lengths: Tensor | None, noise: NoiseProcess | None
    ) -> tuple[Tensor, Arguments, Outputs]:
        samples, counts = segmented(waveform, lengths, self.model.segment)
        posterior, colour = self._score(samples, counts, noise)
        word = posterior.log_likelihood.argmax(1, keepdim=True)
        speech = self.model.coefficients.to(samples.dtype)[word]
        noise = NoiseProcess(colour, posterior.noise_variance.gather(1, word))
        arguments = self._arguments(samples, counts, speech, self.model.log_transitions()[word], noise)
        return word[:, 0], arguments, filter_segments(arguments._replace(keep_starts=True))

    @narrowed
    @full_precision
    def reconstruct(
        self, waveform: Tensor, lengths: Tensor | None = None, noise: NoiseProcess | None = None
    ) -> Reconstruction:
        """The cleaned waveform and its segmentation, under the most likely word. The arguments are ``forward``'s.

        Later segments inform the choice of states, as in the smoother of Kim (1994), but not the waveform within them.
        """
        word, arguments, result = self._filter_best_word(waveform, lengths, noise)
        valid = arguments.counts > 0
        _, probs = forward_backward(result.evidence.double(), arguments.log_transitions, valid)
        states = probs[:, :, 0].argmax(-1)
        chosen = Segments._make(_in_states(part, states) for part in _lanes(arguments, result))
        cleaned = filter_each(chosen, arguments.order).speech.flatten(1)
        return Reconstruction(cleaned[:, : waveform.shape[1]], word, torch.where(valid, states, -1))

    @narrowed
    @full_precision
    def smooth(
        self, waveform: Tensor, lengths: Tensor | None = None, noise: NoiseProcess | None = None
    ) -> SmoothedWaveform:
        """The cleaned waveform and the state posteriors by Expectation Correction. The arguments are ``forward``'s.

        It solves every segment in every state, and takes a Python step for each: ``reconstruct`` is much faster.
        """
        word, arguments, result = self._filter_best_word(waveform, lengths, noise)
        lanes = Segments._make(
            part.double() if part.is_floating_point() else part for part in _lanes(arguments, result)
        )
        filtered = filter_each(lanes, arguments.order)
        log_weights = (result.log_priors + result.evidence)[:, :, 0]
        # The second term covers the rounding of the filter's results where there is no noise.
        scale = arguments.noise_variance[:, 0] + 1e-4 * arguments.samples.square().amax((1, 2)) + GAIN_FLOOR
        probs, speech = correct(filtered, log_weights, arguments.log_transitions[:, 0], arguments.counts > 0, scale)
        cleaned = _in_states(speech, probs.argmax(-1)).flatten(1)[:, : waveform.shape[1]]
        return SmoothedWaveform(cleaned.to(arguments.samples.dtype), word, probs.to(arguments.samples.dtype))
