"""Adaptation of the stereo mapping from noisy speech alone (Maymon et al., equations 27, 30 and 31).

Without clean data, these updates leave each component's regression of clean on noisy exactly as it
was: the imputed clean side lies on that regression. So only the noisy side's mixture is carried
here, and what adapts is which component answers for a frame.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.padding import masked
from torch_robust._utils.precision import full_precision
from torch_robust.mixtures.densities import FullScorer
from torch_robust.mixtures.values import FullMixture, Mixture
from torch_robust.stereo.mapper import Regression, StereoMapper, factorize, regress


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
    """One EM step on ``(N, noisy)`` frames, and each component's count of them.

    ``prior`` is the mode of the conjugate prior and ``strengths`` (tau, and alpha - p) its ``(K,)``
    weight in frames; nu_0 is their sum. Zero strength gives the maximum-likelihood update.
    """
    scorer = FullScorer.of(current)

    def posteriors(frames: Tensor) -> tuple[Tensor]:
        return (scorer.log_joint(frames).log_softmax(-1).clamp_min(-40).exp(),)

    def moments(probs: Tensor) -> tuple[Tensor]:
        return ((probs.double()[:, None] * extended.T) @ extended,)

    # Chunks of frames, then chunks of components, so that no array spans frames, components and dimensions.
    probs = in_chunks(posteriors, frames, cost=scorer.offsets.numel() // 4)[0] * valid[:, None]
    extended = nn.functional.pad(frames - scorer.centre, (1, 0), value=1.0).double()
    (sums,) = in_chunks(moments, probs.T, cost=extended.numel())
    counts, first, second = sums[:, 0, 0], sums[:, 0, 1:], sums[:, 1:, 1:]
    held = strengths.double() + 1e-8  # A component that took no frames keeps its prior.
    old = (prior.means - scorer.centre).double()
    mean = (held[:, None] * old + first) / (held + counts)[:, None]
    square = held[:, None, None] * (prior.covariances + old[:, :, None] * old[:, None]) + second
    covariances = square / (held + counts)[:, None, None] - mean[:, :, None] * mean[:, None]
    weights = (held.sum() * prior.weights + counts) / (held.sum() + counts.sum())
    return FullMixture(weights.to(frames.dtype), mean.to(frames.dtype) + scorer.centre, covariances), counts.to(
        frames.dtype
    )


def rejoin(marginal: FullMixture, regression: Regression) -> FullMixture:
    """The joint mixture over ``[clean, noisy]``: the inverse of ``factorize``."""
    weights, means, covariances = marginal
    slopes, intercepts, residual = (part.to(covariances.dtype) for part in regression)
    cross = slopes @ covariances
    rows = torch.cat([residual + cross @ slopes.mT, cross], 2), torch.cat([cross.mT, covariances], 2)
    clean = intercepts + (slopes * means[:, None]).sum(-1)
    return FullMixture(weights, torch.cat([clean.to(means.dtype), means], 1), torch.cat(rows, 1))


class AdaptiveStereoMapper(nn.Module):
    """Adapts to each utterance before mapping it. Every item of a batch is a stream of its own.

    Args:
        mapper: The trained model, which is the prior.
        strength: Frames that the trained model counts as, for each component. 0 is maximum likelihood,
            which needs many more frames than the noisy side has dimensions.
        iterations: EM steps on each utterance.
    """

    def __init__(self, mapper: StereoMapper, *, strength: float = 50.0, iterations: int = 1) -> None:
        super().__init__()
        self.mapper = mapper
        self.strength = checks.number("strength", strength, minimum=0)
        self.iterations = checks.integer("iterations", iterations)

    def _trained(self) -> tuple[FullMixture, Regression]:
        return factorize(self.mapper.joint.full_mixture(), self.mapper.joint.dimensions - self.mapper.clean_size)

    def adapted_joint(self, state: AdaptationState, item: int = 0) -> FullMixture:
        """One stream's adapted model over ``[clean, noisy]``."""
        return rejoin(FullMixture(*(part[item] for part in state[:3])), self._trained()[1])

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
        """Pass the last ``state`` to carry on. A stream is reset when its id in ``(batch,)`` ``speakers`` changes."""
        frames, valid = self.mapper.stack(noisy, lengths)
        trained, regression = self._trained()
        regression = Regression(*(part.to(frames.dtype) for part in regression))
        batch = frames.shape[0]
        for name, given in (("speakers", speakers), ("state", None if state is None else state.speakers)):
            if given is not None and given.shape != (batch,):
                raise ValueError(
                    f"{name} must have one entry for each of {batch} streams, got shape {tuple(given.shape)}"
                )
        if speakers is None:
            speakers = torch.zeros_like(valid[:, 0], dtype=torch.int64) if state is None else state.speakers

        results = []
        for item in range(batch):
            start = [trained.weights.to(frames.dtype), trained.means.to(frames.dtype), trained.covariances]
            start.append(torch.zeros_like(start[0]))
            if state is not None:
                same = state.speakers[item] == speakers[item]
                start = [torch.where(same, kept[item], fresh) for kept, fresh in zip(state[:4], start, strict=True)]
            adapted = prior = FullMixture(*start[:3])
            for _ in range(self.iterations):
                adapted, counts = map_step(frames[item], valid[item], adapted, prior, self.strength + start[3])
            estimate = regress(frames[item], FullScorer.of(adapted), regression, self.mapper.temperature)
            results.append((*estimate, *adapted, start[3] + counts))
        mean, variance, weights, means, covariances, counts = (
            torch.stack(parts) for parts in zip(*results, strict=True)
        )
        return AdaptedEstimate(
            masked(mean, valid),
            masked(variance, valid),
            AdaptationState(weights, means, covariances, counts, speakers),
        )
