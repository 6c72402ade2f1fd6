"""Adaptation of the stereo mapping from noisy speech alone (Maymon et al. 2013, equations 27, 30 and 31).

Without clean data, these updates leave each component's regression of clean on noisy exactly as it
was: the imputed clean side lies on that regression. So only the noisy side's mixture is carried
here, and what adapts is which component answers for a frame.
"""

from typing import NamedTuple

import torch
from einops import rearrange
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.padding import choose, masked
from torch_robust._utils.precision import floored_softmax, full_precision, require_float64
from torch_robust.mixtures.densities import FullScorer
from torch_robust.mixtures.values import FullMixture, Mixture
from torch_robust.stereo.mapper import Regression, StereoMapper, regress


class AdaptationState(NamedTuple):
    """Each stream's mixture over the noisy side, with a ``(batch,)`` leading axis."""

    weights: Tensor
    means: Tensor
    covariances: Tensor
    counts: Tensor
    """``(batch, K)``: frames that each component has taken since the reset."""
    speakers: Tensor
    """``(batch,)``."""


class AdaptedEstimate(NamedTuple):
    mean: Tensor
    variance: Tensor
    state: AdaptationState


def map_step(
    frames: Tensor, valid: Tensor, current: FullMixture, prior: FullMixture, strengths: Tensor
) -> tuple[FullMixture, Tensor]:
    """One EM step on each stream's ``(batch, N, noisy)`` frames, and each component's count of them.

    ``prior`` is the mode of the conjugate prior and ``strengths`` (tau, and alpha - p) its ``(batch, K)``
    weight in frames; nu_0 is their sum. Zero strength gives the maximum-likelihood update.
    """
    scorer = FullScorer(current)
    centre = scorer.centre[:, None]
    extended = nn.functional.pad(frames - centre, (1, 0), value=1.0).double()

    def posteriors(frames: Tensor) -> Tensor:
        return floored_softmax(scorer.log_joint(frames))

    def moments(probs: Tensor) -> Tensor:
        weighted = probs.mT.double()[..., None] * extended[:, :, None]
        sums = rearrange(weighted, "batch frame k row -> batch (k row) frame") @ extended
        return rearrange(sums, "batch (k row) column -> batch k row column", row=extended.shape[2])

    # Chunks of frames, then chunks of components, so that no array spans frames, components and dimensions.
    probs = in_chunks(posteriors, frames, cost=scorer.offsets.numel() // 4, dim=1) * valid[..., None]
    sums = in_chunks(moments, probs.mT, cost=extended.numel(), dim=1)
    counts = sums[..., 0, 0]
    first = sums[..., 0, 1:]
    second = sums[..., 1:, 1:]

    # (31a) to (31c): the prior counts as so many frames with its own weight, mean and covariance.
    held = strengths.double() + 1e-8  # A component that took no frames keeps its prior.
    total = held + counts
    old = (prior.means - centre).double()
    weights = (held.sum(1, keepdim=True) * prior.weights + counts) / total.sum(1, keepdim=True)
    mean = (held[..., None] * old + first) / total[..., None]
    square = held[..., None, None] * (prior.covariances + old[..., None] * old[..., None, :]) + second
    covariances = square / total[..., None, None] - mean[..., None] * mean[..., None, :]
    adapted = FullMixture(weights.to(frames.dtype), mean.to(frames.dtype) + centre, covariances)
    return adapted, counts.to(frames.dtype)


def _starting_state(trained: FullMixture, state: AdaptationState | None, speakers: Tensor) -> AdaptationState:
    """Streams whose speaker stays keep their state; the others start from the trained mixture."""
    batch = speakers.shape[0]
    fresh = AdaptationState(
        weights=trained.weights.expand(batch, -1),
        means=trained.means.expand(batch, -1, -1),
        covariances=trained.covariances.expand(batch, -1, -1, -1),
        counts=torch.zeros_like(trained.weights).expand(batch, -1),
        speakers=speakers,
    )
    if state is None:
        return fresh
    same = state.speakers == speakers
    return AdaptationState._make(choose(same, kept, new) for kept, new in zip(state, fresh, strict=True))


def _check_streams(name: str, speakers: Tensor, batch: int) -> None:
    if speakers.shape != (batch,):
        raise ValueError(f"{name} must have one entry for each of {batch} streams, got shape {tuple(speakers.shape)}")


class AdaptiveStereoMapper(Float32Module):
    """Adapts to each utterance before mapping it (Maymon et al. 2013). Every item of a batch is a stream of its own.

    Args:
        mapper: The trained model, which is the prior.
        strength: Frames that the trained model counts as, for each component. 0 is maximum likelihood,
            which needs many more frames than the noisy side has dimensions.
        iterations: EM steps on each utterance.

    Example:
        >>> from torch_robust import StereoMapper
        >>> adaptive = AdaptiveStereoMapper(StereoMapper(4, 13))
        >>> first = adaptive(torch.randn(1, 50, 13))
        >>> second = adaptive(torch.randn(1, 30, 13), state=first.state)
        >>> round(second.state.counts.sum().item())
        80
    """

    def __init__(self, mapper: StereoMapper, *, strength: float = 1000.0, iterations: int = 1) -> None:
        super().__init__()
        self.mapper = mapper
        self.strength = checks.number("strength", strength, minimum=0)
        self.iterations = checks.integer("iterations", iterations)

    def adapted_joint(self, state: AdaptationState, item: int = 0) -> FullMixture:
        """One stream's adapted model over ``[clean, noisy]``."""
        means = state.means[item]
        covariances = state.covariances[item]
        _, regression = self.mapper._factorized()
        slopes, intercepts, residual = (part.to(covariances.dtype) for part in regression)
        # The inverse of ``factorize``: x = intercept + slope y + residual.
        cross = slopes @ covariances
        clean_rows = torch.cat([residual + cross @ slopes.mT, cross], 2)
        noisy_rows = torch.cat([cross.mT, covariances], 2)
        clean_means = intercepts + (slopes * means[:, None]).sum(-1)
        joint_means = torch.cat([clean_means.to(means.dtype), means], 1)
        return FullMixture(state.weights[item], joint_means, torch.cat([clean_rows, noisy_rows], 1))

    @full_precision
    def forward(
        self,
        noisy: Tensor,
        noise: Mixture | None = None,
        *,
        lengths: Tensor | None = None,
        state: AdaptationState | None = None,
        speakers: Tensor | None = None,
    ) -> AdaptedEstimate:
        """Adapt to a batch, and map it.

        Args:
            noisy: ``(batch, time, noisy_size)``.
            noise: Not used; it is accepted so that this is a cleaner like the others.
            lengths: ``(batch,)`` frames, or None.
            state: The last call's, to carry on.
            speakers: ``(batch,)`` ids. A stream is reset when its id changes.

        Returns:
            The clean ``mean`` and ``variance``, each ``(batch, time, clean_size)``, and the new ``state``.
        """
        frames, valid = self.mapper.stack(noisy, lengths)
        require_float64("AdaptiveStereoMapper", frames.device)
        batch = frames.shape[0]
        if speakers is not None:
            _check_streams("speakers", speakers, batch)
        if state is not None:
            _check_streams("state", state.speakers, batch)
        if speakers is None:
            speakers = torch.zeros_like(valid[:, 0], dtype=torch.int64) if state is None else state.speakers

        trained, regression = self.mapper._factorized()
        trained = trained._replace(weights=trained.weights.to(frames.dtype), means=trained.means.to(frames.dtype))
        regression = Regression._make(part.to(frames.dtype) for part in regression)
        start = _starting_state(trained, state, speakers)

        def adapt(frames: Tensor, valid: Tensor, counts: Tensor, *mixture: Tensor) -> tuple[Tensor, ...]:
            adapted = prior = FullMixture(*mixture)
            strengths = self.strength + counts
            for _ in range(self.iterations):
                adapted, counts = map_step(frames, valid, adapted, prior, strengths)
            estimate = regress(frames, FullScorer(adapted), regression, self.mapper.temperature)
            return *estimate, *adapted, counts

        streams = frames, valid, start.counts, start.weights, start.means, start.covariances
        cost = frames.shape[1] * trained.means.numel() // 4
        mean, variance, weights, means, covariances, counts = in_chunks(adapt, *streams, cost=cost)
        state = AdaptationState(weights, means, covariances, start.counts + counts, speakers)
        return AdaptedEstimate(masked(mean, valid), masked(variance, valid), state)
