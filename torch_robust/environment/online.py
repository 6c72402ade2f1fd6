"""Causal noise tracking by online EM."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.padding import prepare
from torch_robust._utils.precision import full_precision
from torch_robust.environment.inference import Settings, scaled_model
from torch_robust.environment.layer import AlgonquinLayer
from torch_robust.environment.noise import sounding
from torch_robust.kernels.algonquin.layout import Moments
from torch_robust.kernels.tracker.layout import Arguments, State
from torch_robust.kernels.tracker.op import track
from torch_robust.mixtures.values import Mixture, collapse, per_utterance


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


def _in_units(state: State, scale: float) -> State:
    square = scale**2
    return State(state.mean * scale, state.variance * square, state.frames, state.first * scale, state.second * square)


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

    def _arguments(self, noisy: Tensor, valid: Tensor, state: TrackerState) -> Arguments:
        settings = Settings(**self.layer.settings())
        exponent = settings.exponent
        shortlist = settings.shortlist or 0
        frames, first, second = state.pending.unbind(1)
        start = _in_units(State(state.mean[:, 0], state.variance[:, 0], frames, first, second), exponent)
        return Arguments(
            noisy=noisy * exponent,
            state=torch.stack(start).to(noisy.dtype),
            **scaled_model(noisy, self.layer.speech.mixture(), settings)._asdict(),
            valid=valid,
            counted=sounding(noisy, valid),
            iterations=settings.iterations,
            step=1.0 - settings.damping,
            shortlist=shortlist if shortlist < self.layer.speech.components else 0,
            position=state.position,
            block=self.block,
            log_forgetting=math.log(self.forgetting),
            floor=self.variance_floor * exponent**2,
        )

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
        batch, time, bands = noisy.shape
        if state is None:
            if noise is None:
                raise ValueError("give a noise mixture to start from, or the state of the last call")
            mean, variance = collapse(*per_utterance("noise", noise, noisy, valid))
            state = TrackerState(mean[:, None], variance[:, None], noisy.new_zeros(batch, 3, bands), 0)
        if state.pending.shape != (batch, 3, bands) or not 0 <= state.position < self.block:
            raise ValueError(
                f"the state is that of {len(state.pending)} utterances at frame {state.position} of a block, "
                f"but there are {batch}, in blocks of {self.block}; pass the state of the last call on these streams"
            )
        outputs = track(self._arguments(noisy, valid, state), self.layer.backend)

        scale = 1 / self.layer.likelihood.exponent
        moments = Moments(*outputs.moments)
        last = _in_units(State(*outputs.states[-1]), scale)
        pending = torch.stack([last.frames, last.first, last.second], 1)
        state = TrackerState(last.mean[:, None], last.variance[:, None], pending, (state.position + time) % self.block)
        return TrackedPosterior(moments.speech_mean * scale, moments.speech_variance.clamp_min(0) * scale**2, state)
