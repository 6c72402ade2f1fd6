"""The recording's level, overall or in each band: log mel priors are not scale-free, and recordings differ widely."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.fitting import CleanSpeech
from torch_robust._utils.modules import Float32Module, unrounded
from torch_robust._utils.padding import masked, padded_batches, prepare, time_mean
from torch_robust._utils.precision import full_precision
from torch_robust.environment.noise import quiet_frames
from torch_robust.mixtures.values import Estimate, Mixture, checked


def magnitudes_above_noise(noisy: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Each cell's magnitude after subtracting the noise, relative to a ``(batch, 1, 1)`` peak log power."""
    peak = masked(noisy, valid, -1e4).detach().amax((1, 2), keepdim=True)
    power = masked(noisy - peak, valid, -60.0).clamp_min(-60).exp()
    noise = time_mean(power, quiet_frames(noisy, valid, 0.3, 10))
    return masked((power - noise).clamp_min(1e-3 * power).sqrt(), valid), masked(peak, valid[:, 0])


def band_levels(magnitudes: Tensor, weights: Tensor) -> Tensor:
    """Log power of each band, ``(batch, 1, bands)``. Frames count by their loudness, so pauses do not."""
    return 2 * time_mean(magnitudes, weights * magnitudes.mean(-1)).clamp_min(1e-15).log()


def channel_covariance(like: Tensor, variance: float) -> Tensor:
    """A channel's covariance over bands: any gain, a smooth shape, and a little roughness."""
    place = torch.linspace(0, 1, like.shape[-1], dtype=like.dtype, device=like.device)
    shape = (-((place[:, None] - place) / 0.3).square() / 2).exp()
    return 25 + variance * (shape + 0.05 * torch.diag(torch.ones_like(place)))


def smooth_channel(difference: Tensor, prior_variance: float) -> Tensor:
    """The likeliest channel, given the ``(..., bands)`` difference of a long-term spectrum from the expected one."""
    gain = difference.mean(-1, keepdim=True)
    prior = channel_covariance(difference, prior_variance)
    # One utterance's long-term spectrum also reflects its words, so its shape is only a rough measurement.
    smoother = torch.linalg.solve_ex(prior + 8 * torch.diag(torch.ones_like(prior[0])), prior).result
    return gain + (difference - gain) @ smoother


@full_precision
def speech_level(noisy: Tensor, lengths: Tensor | None = None) -> Tensor:
    """Log power of the speech in each utterance, ``(batch,)``. A gain on the input moves it by as much."""
    noisy, valid = prepare("noisy", noisy, lengths)
    magnitudes, peak = magnitudes_above_noise(noisy, valid)
    level = band_levels(magnitudes.mean(-1, keepdim=True), valid) + peak
    return masked(level[:, 0, 0], valid[:, 0])


class SpeechLevel(Float32Module):
    """How far each utterance lies above the level of the training speech, in nats of power.

    Example:
        >>> clean = torch.randn(1, 100, 23)
        >>> level = SpeechLevel().fit(clean)
        >>> round(level(clean + 2.5).item(), 2)
        2.5
    """

    reference: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("reference", torch.zeros(()))

    @torch.no_grad()
    def fit(self, utterances: Iterable[Tensor]) -> "SpeechLevel":
        """Take the reference from clean ``(time, bands)`` utterances, and return the module."""
        levels = [speech_level(*batch) for batch in padded_batches(utterances, self.reference.device)]
        self.reference.copy_(torch.cat(levels).mean())
        return self

    def forward(self, noisy: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Measure a batch.

        Args:
            noisy: ``(batch, time, bands)`` log mel.
            lengths: ``(batch,)`` frames, or None.

        Returns:
            ``(batch,)`` levels.
        """
        return speech_level(noisy, lengths) - self.reference


class SpeechSpectrum(Float32Module):
    """Like ``SpeechLevel``, but a smooth curve over the bands, so that it also follows the microphone.

    Args:
        bands: Of the log mel input.
        prior_variance: How far, in squared nats, the curve's shape is expected to stray.

    Example:
        >>> clean = torch.randn(1, 100, 23)
        >>> levels = SpeechSpectrum(23).fit(clean)(clean + torch.linspace(0, 4, 23))
        >>> levels[0, ::11].round()
        tensor([1., 2., 3.])
    """

    reference: Tensor

    def __init__(self, bands: int, *, prior_variance: float = 2.0) -> None:
        super().__init__()
        self.prior_variance = checks.number("prior_variance", prior_variance, above=0)
        self.register_buffer("reference", torch.zeros(checks.integer("bands", bands)))

    def _measure(self, noisy: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        noisy, valid = prepare("noisy", noisy, lengths, len(self.reference))
        magnitudes, peak = magnitudes_above_noise(noisy, valid)
        return (band_levels(magnitudes, valid) + peak)[:, 0], valid[:, 0]

    @torch.no_grad()
    def fit(self, utterances: Iterable[Tensor]) -> "SpeechSpectrum":
        """Take the reference from clean ``(time, bands)`` utterances, and return the module."""
        spectra = [self._measure(*batch)[0] for batch in padded_batches(utterances, self.reference.device)]
        self.reference.copy_(torch.cat(spectra).mean(0))
        return self

    @full_precision
    def forward(self, noisy: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Measure a batch.

        Args:
            noisy: ``(batch, time, bands)`` log mel.
            lengths: ``(batch,)`` frames, or None.

        Returns:
            ``(batch, bands)`` levels.
        """
        spectra, has_frames = self._measure(noisy, lengths)
        return masked(smooth_channel(spectra - self.reference, self.prior_variance), has_frames)


class LevelMatched(Float32Module):
    """Run a cleaner at the level that it was trained for, and answer at the caller's level.

    Args:
        cleaner: Called as ``cleaner(noisy, noise, lengths=...)``.
        level: Fitted to the cleaner's training speech; ``SpeechLevel()`` unless given. With ``SpeechSpectrum``, the
            cleaner also meets one channel, in training and in use.

    Example:
        >>> from torch_robust import AlgonquinLayer, GaussianMixture
        >>> from torch_robust.environment import QuietFramesNoise
        >>> cleaner = LevelMatched(AlgonquinLayer(GaussianMixture(8, 23)))
        >>> noisy = torch.randn(1, 50, 23)
        >>> soft = cleaner(noisy, QuietFramesNoise()(noisy))
        >>> loud = cleaner(noisy + 7, QuietFramesNoise()(noisy + 7))
        >>> torch.allclose(loud.mean, soft.mean + 7, atol=1e-2)
        True
    """

    def __init__(self, cleaner: nn.Module, level: SpeechLevel | SpeechSpectrum | None = None) -> None:
        super().__init__()
        self.cleaner = cleaner
        self.level = SpeechLevel() if level is None else level

    @unrounded
    def fit_clean(self, speech: CleanSpeech) -> None:
        """In an experiment: take the reference level, then fit the cleaner to speech brought to it."""
        self.level.fit(speech.utterances)
        speech.levelled(self.level).fit(self.cleaner)

    def forward(self, noisy: Tensor, noise: Mixture, *, lengths: Tensor | None = None) -> Estimate:
        """Clean a batch.

        Args:
            noisy: ``(batch, time, bands)`` log mel.
            noise: At the level of ``noisy``: shared, per utterance or per frame.
            lengths: ``(batch,)`` frames, or None.

        Returns:
            The clean speech's ``mean`` and ``variance``, each ``(batch, time, bands)``.
        """
        noisy, valid = prepare("noisy", noisy, lengths)
        gain = self.level(noisy, lengths).reshape(noisy.shape[0], 1, -1)
        weights, means, variances = checked("noise", noise, noisy)
        means = means - (gain[:, None] if means.dim() == 4 else gain)
        noise = Mixture(weights.expand(means.shape[:-1]), means, variances.expand_as(means))
        estimate = self.cleaner(noisy - gain, noise, lengths=lengths)
        return Estimate(masked(estimate.mean + gain, valid), estimate.variance)
