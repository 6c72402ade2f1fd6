"""Masks: 1 where speech dominates a cell and 0 where noise does. Soft masks lie between."""

import math

import torch
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.padding import masked, prepare
from torch_robust.mixtures.values import Estimate, Mixture, collapse, over_frames

NATS_PER_DB = math.log(10) / 10


def oracle_mask(speech: Tensor, noise: Tensor, *, threshold_db: float = 0.0) -> Tensor:
    """True where the true local SNR is above the threshold: the oracle mask of Raj, Seltzer and Stern (2004).

    Args:
        speech, noise: The log mel of each alone, in one shape.
        threshold_db: The local SNR asked for.

    Returns:
        A boolean mask of that shape.

    Example:
        >>> oracle_mask(torch.tensor([3.0, 1.0]), torch.tensor([2.0, 2.0]))
        tensor([ True, False])
    """
    if speech.shape != noise.shape:
        raise ValueError(f"speech and noise must have one shape, got {tuple(speech.shape)} and {tuple(noise.shape)}")
    return speech - noise > checks.number("threshold_db", threshold_db) * NATS_PER_DB


def _decide(margin: Tensor, softness: float, valid: Tensor) -> Tensor:
    mask = (margin / softness).sigmoid() if softness else (margin > 0).to(margin.dtype)
    return masked(mask, valid)


class NoiseMask(Float32Module):
    """Reliable where the observation, less the expected noise, stands ``threshold_db`` above that noise.

    Args:
        threshold_db: The local SNR asked for.
        deviations: Standard deviations of the noise's log power that are added to its mean.
        softness: Width in nats of a sigmoid in place of the step; above zero, gradients pass.

    Example:
        >>> from torch_robust import Mixture
        >>> noise = Mixture(torch.ones(1), torch.zeros(1, 2), torch.ones(1, 2))
        >>> NoiseMask()(torch.tensor([[[5.0, 0.5]]]), noise)
        tensor([[[1., 0.]]])
    """

    def __init__(self, *, threshold_db: float = 0.0, deviations: float = 1.0, softness: float = 0.0) -> None:
        super().__init__()
        self.threshold_db = checks.number("threshold_db", threshold_db)
        self.deviations = checks.number("deviations", deviations)
        self.softness = checks.number("softness", softness, minimum=0)

    def forward(self, noisy: Tensor, noise: Mixture, *, lengths: Tensor | None = None) -> Tensor:
        """Decide every cell.

        Args:
            noisy: ``(batch, time, bands)`` log mel.
            noise: Shared, per utterance or per frame.
            lengths: ``(batch,)`` frames, or None.

        Returns:
            The ``(batch, time, bands)`` mask, 1 where reliable.
        """
        noisy, valid = prepare("noisy", noisy, lengths)
        mean, variance = collapse(*over_frames("noise", noise, noisy, valid))
        noise_level = mean + self.deviations * variance.clamp_min(1e-10).sqrt()
        # (|Y|² - |N|²) / |N|² > threshold, in logarithms.
        level = noise_level + math.log1p(10 ** (self.threshold_db / 10))
        return _decide(noisy - level, self.softness, valid)


class PosteriorMask(Float32Module):
    """Reliable where the posterior of Algonquin (Kristjansson 2002) puts the speech ``threshold_db`` above the noise.

    Args:
        layer: An ``AlgonquinLayer``, or a module that returns its ``.mean``, ``.noise_mean`` and ``.channel_mean``.
        threshold_db, softness: See ``NoiseMask``.

    Example:
        >>> from torch_robust import AlgonquinLayer, GaussianMixture, Mixture
        >>> mask = PosteriorMask(AlgonquinLayer(GaussianMixture(8, 2)))
        >>> noise = Mixture(torch.ones(1), torch.tensor([[-9.0, 6.0]]), torch.ones(1, 2))
        >>> mask(torch.tensor([[[0.0, 6.0]]]), noise)
        tensor([[[1., 0.]]])
    """

    def __init__(self, layer: nn.Module, *, threshold_db: float = 0.0, softness: float = 0.0) -> None:
        super().__init__()
        self.layer = layer
        self.threshold_db = checks.number("threshold_db", threshold_db)
        self.softness = checks.number("softness", softness, minimum=0)

    def forward(self, noisy: Tensor, noise: Mixture, *, lengths: Tensor | None = None) -> Tensor:
        """Decide every cell.

        Args:
            noisy: ``(batch, time, bands)`` log mel.
            noise: Shared, per utterance or per frame.
            lengths: ``(batch,)`` frames, or None.

        Returns:
            The ``(batch, time, bands)`` mask, 1 where reliable.
        """
        _, valid = prepare("noisy", noisy, lengths)
        posterior = self.layer(noisy, noise, lengths=lengths)
        snr = posterior.mean + posterior.channel_mean - posterior.noise_mean
        return _decide(snr - self.threshold_db * NATS_PER_DB, self.softness, valid)


class MaskedCleaner(Float32Module):
    """A mask estimator and a reconstruction as one cleaner, for ``RobustFrontEnd``.

    Args:
        mask: Called as ``mask(noisy, noise, lengths=...)``; it may be a network of your own.
        reconstruction: Called as ``reconstruction(noisy, mask, lengths=...)``.
        subtraction: A cleaner, such as ``SpectralSubtraction``, whose output replaces the reliable cells.

    Example:
        >>> from torch_robust import MelFrontEnd, RobustFrontEnd
        >>> from torch_robust.missing import ClusterReconstruction, NoiseMask
        >>> cleaner = MaskedCleaner(NoiseMask(), ClusterReconstruction(40, clusters=4))
        >>> front_end = RobustFrontEnd(MelFrontEnd(), cleaner).fit([torch.randn(16000)])
        >>> front_end(torch.randn(1, 16000)).log_mel.shape
        torch.Size([1, 98, 40])
    """

    def __init__(self, mask: nn.Module, reconstruction: nn.Module, subtraction: nn.Module | None = None) -> None:
        super().__init__()
        self.mask = mask
        self.reconstruction = reconstruction
        self.subtraction = subtraction

    def forward(self, noisy: Tensor, noise: Mixture, *, lengths: Tensor | None = None) -> Estimate:
        """Clean a batch.

        Args:
            noisy: ``(batch, time, bands)`` log mel.
            noise: Shared, per utterance or per frame.
            lengths: ``(batch,)`` frames, or None.

        Returns:
            The clean speech's ``mean`` and ``variance``, each ``(batch, time, bands)``.
        """
        mask = self.mask(noisy, noise, lengths=lengths)
        observed = subtract_reliable(self.subtraction, noisy, mask, noise, lengths)
        return self.reconstruction(observed, mask, lengths=lengths)


def subtract_reliable(
    subtraction: nn.Module | None, noisy: Tensor, mask: Tensor, noise: Mixture, lengths: Tensor | None
) -> Tensor:
    """Reliable cells after ``subtraction``; the others keep their observation as their bound."""
    if subtraction is None:
        return noisy
    noisy, _ = prepare("noisy", noisy, lengths)
    return torch.lerp(noisy, subtraction(noisy, noise, lengths=lengths).mean, mask.to(noisy.dtype))
