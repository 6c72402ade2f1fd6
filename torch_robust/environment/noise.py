"""Noise estimators that pick frames. An estimator maps ``(noisy, lengths)`` to a noise ``Mixture``."""

import math

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.padding import masked, neighbours, prepare, ranks, time_mean
from torch_robust._utils.precision import full_precision
from torch_robust.features.mel import KALDI_FLOOR, POWER_FLOOR
from torch_robust.mixtures.values import Mixture, single


def sounding(noisy: Tensor, valid: Tensor) -> Tensor:
    """Frames that are not digital silence, which says nothing about the noise."""
    loudest = noisy.amax(-1)
    at_kaldi_floor = (loudest == noisy.amin(-1)) & ((loudest - math.log(KALDI_FLOOR)).abs() < 0.1)
    return valid & (loudest > math.log(POWER_FLOOR) + 1) & ~at_kaldi_floor


def audible(noisy: Tensor, valid: Tensor) -> Tensor:
    """The ``sounding`` frames; all, if there are none."""
    found = sounding(noisy, valid)
    return found | (valid & ~found.any(1, keepdim=True))


def quiet_frames(noisy: Tensor, valid: Tensor, share: float, reach: int) -> Tensor:
    """The ``share`` of frames whose neighbourhoods are quietest.

    Judging a frame by its neighbourhood keeps most of the noise's own fluctuation in the sample.
    """
    noisy = noisy.detach()
    usable = audible(noisy, valid)
    # Relative to each band's average, so that the choice does not depend on the channel.
    energy = masked((noisy - time_mean(noisy, usable)).logsumexp(-1), usable)
    energy_and_count = torch.stack([energy, usable.to(energy.dtype)], -1)
    total, count = neighbours(energy_and_count, valid, reach).sum(2).unbind(-1)
    loudness = masked(total / count.clamp_min(1), usable, math.inf)
    return usable & (ranks(loudness) < (share * usable.sum(1, keepdim=True)).ceil())


@full_precision
def noise_from_frames(noisy: Tensor, chosen: Tensor, *, variance_floor: float = 0.05) -> Mixture:
    """One Gaussian per utterance from the frames that the boolean ``(batch, time)`` ``chosen`` marks."""
    noisy = masked(noisy, chosen)
    mean = time_mean(noisy, chosen)
    return single(mean, time_mean((noisy - mean).square(), chosen) + variance_floor)


class FrameNoise(Float32Module):
    """Base of the estimators that fit one Gaussian to frames which they take for noise.

    Args:
        variance_floor: Added to the measured variance.
    """

    def __init__(self, *, variance_floor: float = 0.05) -> None:
        super().__init__()
        self.variance_floor = checks.number("variance_floor", variance_floor, above=0)

    def select(self, noisy: Tensor, valid: Tensor) -> Tensor:
        """Boolean ``(batch, time)``: the noise frames among the ``valid`` ones."""
        raise NotImplementedError

    def forward(self, noisy: Tensor, lengths: Tensor | None = None) -> Mixture:
        """Estimate each utterance's noise.

        Args:
            noisy: ``(batch, time, bands)`` log mel.
            lengths: ``(batch,)`` frames, or None.

        Returns:
            One Gaussian for each utterance: a ``Mixture`` whose means are ``(batch, 1, bands)``.
        """
        noisy, valid = prepare("noisy", noisy, lengths)
        return noise_from_frames(noisy, self.select(noisy, valid), variance_floor=self.variance_floor)


class FirstFramesNoise(FrameNoise):
    """The noise from the first frames, as in Kristjansson (2002). The recording must not start with speech.

    Args:
        frames: How many.
        variance_floor: Added to the measured variance.

    Example:
        >>> noisy = torch.cat([torch.ones(1, 20, 3), torch.full((1, 80, 3), 9.0)], 1)
        >>> FirstFramesNoise(frames=20)(noisy).means
        tensor([[[1., 1., 1.]]])
    """

    def __init__(self, *, frames: int = 20, variance_floor: float = 0.05) -> None:
        super().__init__(variance_floor=variance_floor)
        self.frames = checks.integer("frames", frames)

    def select(self, noisy: Tensor, valid: Tensor) -> Tensor:
        usable = audible(noisy, valid)
        return usable & (usable.cumsum(1) <= self.frames)


class BothEndsNoise(FirstFramesNoise):
    """The noise from the first and the last frames, which must hold no speech.

    Args:
        frames: How many at each end.
        variance_floor: Added to the measured variance.

    Example:
        >>> noisy = torch.tensor([1.0, 9.0, 9.0, 3.0]).view(1, 4, 1)
        >>> BothEndsNoise(frames=1)(noisy).means
        tensor([[[2.]]])
    """

    def select(self, noisy: Tensor, valid: Tensor) -> Tensor:
        usable = audible(noisy, valid)
        place = usable.cumsum(1)
        return usable & ((place <= self.frames) | (place > usable.sum(1, keepdim=True) - self.frames))


class QuietFramesNoise(FrameNoise):
    """The quietest stretches, wherever they lie. This is the default: it needs no silent lead.

    Args:
        share: Of the frames, taken as noise.
        reach: Frames either side over which loudness is averaged.
        variance_floor: Added to the measured variance.

    Example:
        >>> noisy = torch.full((1, 200, 3), 9.0)
        >>> noisy[:, 50:150] = 1.0  # The only pause.
        >>> QuietFramesNoise()(noisy).means
        tensor([[[1., 1., 1.]]])
    """

    def __init__(self, *, share: float = 0.3, reach: int = 10, variance_floor: float = 0.05) -> None:
        super().__init__(variance_floor=variance_floor)
        self.share = checks.number("share", share, above=0, maximum=1)
        self.reach = checks.integer("reach", reach, 0)

    def select(self, noisy: Tensor, valid: Tensor) -> Tensor:
        return quiet_frames(noisy, valid, self.share, self.reach)
