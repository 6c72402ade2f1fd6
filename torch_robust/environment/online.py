"""Causal noise tracking by online EM."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.padding import prepare
from torch_robust._utils.precision import full_precision
from torch_robust.environment.layer import AlgonquinLayer
from torch_robust.environment.noise import sounding
from torch_robust.mixtures.values import Mixture, collapse, per_utterance, single


class TrackerState(NamedTuple):
    mean: Tensor
    """``(batch, 1, bands)``, of the noise; likewise the variance."""
    variance: Tensor
    pending: Tensor
    """``(batch, 3, bands)``: count, first and second moment about ``mean`` of the unfinished block."""
    position: int
    """Frames of that block seen so far."""


class TrackedPosterior(NamedTuple):
    mean: Tensor
    """``(batch, time, bands)`` clean speech; likewise the variance."""
    variance: Tensor
    state: TrackerState


class OnlineNoiseTracker(Float32Module):
    """Algonquin with one noise Gaussian that follows the recording.

    It makes the update (11) of Kristjansson et al. (2001) after each block of frames, and forgets the past.
    A recording cut anywhere gives the same result as the whole, if each call gets the state of the
    one before. In a batch, only an utterance's last chunk may be padded.

    Args:
        layer: Cleans the frames and gives the noise posterior.
        forgetting: The weight that the past keeps with each frame.
        block: Frames between updates.
        variance_floor: For the noise.

    Example:
        >>> from torch_robust import AlgonquinLayer, GaussianMixture
        >>> from torch_robust.environment import FirstFramesNoise
        >>> tracker = OnlineNoiseTracker(AlgonquinLayer(GaussianMixture(8, 23)))
        >>> first, second = torch.randn(2, 1, 25, 23)
        >>> state = tracker(first, FirstFramesNoise()(first)).state
        >>> tracker(second, state=state).mean.shape
        torch.Size([1, 25, 23])
    """

    def __init__(
        self,
        layer: AlgonquinLayer,
        *,
        forgetting: float = 0.98,
        block: int = 10,
        variance_floor: float = 0.05,
    ) -> None:
        super().__init__()
        self.layer = layer
        self.forgetting = checks.number("forgetting", forgetting, above=0, maximum=1)
        self.block = checks.integer("block", block)
        self.variance_floor = checks.number("variance_floor", variance_floor, above=0)

    def _update(self, state: TrackerState) -> TrackerState:
        count, first, second = state.pending.split(1, 1)
        rate = 1 - self.forgetting**count
        # (11) on this block's moments, blended with the old Gaussian's.
        move = rate * first / count.clamp_min(1)
        variance = (1 - rate) * state.variance + rate * second / count.clamp_min(1) - move.square()
        variance = torch.where(count > 0, variance.clamp_min(self.variance_floor), state.variance)
        return TrackerState(state.mean + move, variance, torch.zeros_like(state.pending), 0)

    @full_precision
    def forward(
        self,
        noisy: Tensor,
        noise: Mixture | None = None,
        *,
        lengths: Tensor | None = None,
        state: TrackerState | None = None,
    ) -> TrackedPosterior:
        """Clean a recording, or its next chunk.

        Args:
            noisy: ``(batch, time, bands)`` log mel.
            noise: To start a recording from; shared or per utterance.
            lengths: ``(batch,)`` frames, or None.
            state: That of the last call, to go on with a recording.

        Returns:
            The clean speech's ``mean`` and ``variance``, each ``(batch, time, bands)``, and the new ``state``.
        """
        noisy, valid = prepare("noisy", noisy, lengths, self.layer.speech.dimensions)
        if state is None:
            if noise is None:
                raise ValueError("give a noise mixture to start from, or the state of the last call")
            mean, variance = collapse(*per_utterance("noise", noise, noisy, valid))
            nothing_pending = noisy.new_zeros(noisy.shape[0], 3, noisy.shape[2])
            state = TrackerState(mean[:, None], variance[:, None], nothing_pending, 0)
        means = []
        variances = []
        start = 0
        while start < noisy.shape[1]:
            end = min(noisy.shape[1], start + self.block - state.position)
            present = valid[:, start:end]
            posterior = self.layer(noisy[:, start:end], single(state.mean, state.variance), lengths=present.sum(1))
            offset = posterior.noise_mean - state.mean
            moments = torch.stack([torch.ones_like(offset), offset, offset.square() + posterior.noise_variance], 2)
            pending = state.pending + (moments * sounding(noisy[:, start:end], present)[..., None, None]).sum(1)
            state = TrackerState(state.mean, state.variance, pending, state.position + end - start)
            if state.position == self.block:
                state = self._update(state)
            means.append(posterior.mean)
            variances.append(posterior.variance)
            start = end
        return TrackedPosterior(torch.cat(means, 1), torch.cat(variances, 1), state)
