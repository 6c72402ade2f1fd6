"""The Bayesian mask classifier of Raj, Seltzer and Stern (2004, section 6).

That paper only outlines the features, so the definitions here are ours.
"""

import itertools
import math
from collections.abc import Sequence

import torch
from einops import rearrange
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.modules import Float32Module, unrounded
from torch_robust._utils.padding import grouped, masked, pad, prepare, ranks, time_mean, valid_steps
from torch_robust._utils.precision import full_precision, safe_log
from torch_robust.features.mel import POWER_FLOOR, MelFrontEnd, frame_spectra
from torch_robust.mixtures.densities import DiagonalScorer
from torch_robust.mixtures.gaussian import GaussianMixture
from torch_robust.mixtures.values import Mixture

FEATURES = 6
_LOWEST_PITCH_HZ = 60
_HIGHEST_PITCH_HZ = 400
_VOICED = 0.4  # The normalised autocorrelation above which a frame counts as voiced.
_MOST_FRAMES = 5000  # For each small mixture.


def _periodicity(power: Tensor, sample_rate: int) -> tuple[Tensor, Tensor, Tensor]:
    """The pitch lag, the normalised autocorrelation there, and its ratio to the best unrelated lag."""
    correlation = torch.fft.irfft(power)
    shortest = sample_rate // _HIGHEST_PITCH_HZ
    longest = sample_rate // _LOWEST_PITCH_HZ
    candidates = correlation[..., shortest:longest] / (correlation[..., :1] + POWER_FLOOR)
    peak, place = candidates.max(-1, keepdim=True)
    far = (torch.arange(longest - shortest, device=power.device) - place).abs() > shortest // 2
    rival = (candidates * far).amax(-1, keepdim=True)
    return place + shortest, peak, peak.clamp_min(0.01).log() - rival.clamp_min(0.01).log()


class MaskClassifier(Float32Module):
    """For each band, and for voiced and unvoiced frames apart, a mixture for reliable and one for unreliable cells.

    After Raj, Seltzer and Stern (2004), the features are the harmonic-to-inharmonic energy, the autocorrelation peak
    ratio, band-to-total and band-to-floor energy, and the kurtosis and flatness of the band's spectrum. None depends
    on level.

    Args:
        sample_rate, bands: Of the mel front end, with its default window and hop.
        components: Diagonal Gaussians in each mixture.
        bias: Log odds added in favour of reliable.
        soft: Return the posterior instead of the decision.

    Example:
        >>> waveform = torch.randn(8000)
        >>> labels = torch.rand(98, 23) > 0.5
        >>> classifier = MaskClassifier(8000, 23, components=1).fit_masks([waveform], [labels])
        >>> classifier(waveform[None]).shape
        torch.Size([1, 98, 23])
    """

    window: Tensor
    filters: Tensor
    log_weights: Tensor
    means: Tensor
    variances: Tensor

    def __init__(
        self, sample_rate: int, bands: int, *, components: int = 4, bias: float = 0.0, soft: bool = False
    ) -> None:
        super().__init__()
        self.front_end = MelFrontEnd(sample_rate, bands=bands)
        self.bias = checks.number("bias", bias)
        self.soft = checks.flag("soft", soft)
        longer = MelFrontEnd(sample_rate, bands=bands, window_seconds=0.045)  # Long enough to resolve harmonics.
        self.register_buffer("window", longer.window, persistent=False)
        self.register_buffer("filters", longer.filters / longer.filters.sum(0), persistent=False)
        shape = 2, 2, bands, checks.integer("components", components)  # Voiced or not, reliable or not.
        self.register_buffer("log_weights", torch.zeros(shape))
        self.register_buffer("means", torch.linspace(-1, 1, math.prod(shape) * FEATURES).view(*shape, FEATURES))
        self.register_buffer("variances", torch.ones(*shape, FEATURES))

    @unrounded
    @full_precision
    def describe(self, waveform: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """Features ``(batch, time, bands, 6)``, whether each frame is voiced, and whether it is valid."""
        log_mel, frame_lengths = self.front_end(waveform, lengths)
        log_mel, valid = prepare("log_mel", log_mel, frame_lengths)
        window = self.window.to(log_mel.dtype)
        filters = self.filters.to(log_mel.dtype)
        size = 2 * (len(filters) - 1)
        bins = torch.arange(len(filters), dtype=log_mel.dtype, device=log_mel.device)

        def measure(frames: Tensor) -> tuple[Tensor, Tensor]:
            power = frame_spectra(frames, window, size, 0.0)
            lag, peak, ratio = _periodicity(power, self.front_end.sample_rate)
            power = (power + POWER_FLOOR) / (power.mean(-1, keepdim=True) + POWER_FLOOR) + 1e-10
            comb = 0.01 + 0.98 * (math.pi * bins * lag / size).cos().square()
            on, off, square = (torch.stack([power * comb, power * (1 - comb), power.square()]) @ filters).log()
            level = torch.logaddexp(on, off)
            kurtosis = square - 2 * level
            flatness = power.log() @ filters - level
            return torch.stack([on - off, ratio.expand_as(on), kurtosis, flatness], -1), peak[..., 0] > _VOICED

        # The longer windows are centred on the front end's.
        margin = (len(window) - self.front_end.width) // 2
        samples = masked(waveform.to(log_mel.dtype), valid_steps(waveform, lengths))
        padded = nn.functional.pad(samples, (margin, len(window)))
        frames = padded.unfold(1, len(window), self.front_end.hop)[:, : log_mel.shape[1]]
        local, voiced = in_chunks(measure, frames, cost=2 * waveform.shape[0] * size, dim=1)

        energy = log_mel.logsumexp(-1)
        quiet = ranks(masked(energy, valid, math.inf)) <= 0.25 * frame_lengths[:, None]
        floor = time_mean(log_mel, valid & quiet)
        relative = torch.stack([log_mel - energy[..., None], log_mel - floor], -1)
        return torch.cat([local, relative], -1), voiced, valid

    @torch.no_grad()
    def fit_masks(self, waveforms: Sequence[Tensor], masks: Sequence[Tensor]) -> "MaskClassifier":
        """Fit to noisy ``(samples,)`` waveforms and their boolean ``(time, bands)`` masks. Returns the module."""
        groups = grouped(waveforms, lambda waveform: len(waveform) // self.front_end.hop, self.window.device)
        described = [self.describe(padded.to(self.window), lengths) for padded, lengths in map(pad, groups)]
        # The many small mixtures are fitted on the host, where a step takes less time than its launches would.
        features = torch.cat([cells[valid] for cells, _, valid in described]).cpu()
        voiced = torch.cat([voicing[valid] for _, voicing, valid in described]).cpu()
        reliable = torch.cat(list(masks)).cpu()
        if reliable.shape != features.shape[:2] or reliable.dtype != torch.bool:
            raise ValueError(
                f"expected boolean masks of {tuple(features.shape[:2])} cells, "
                f"got {reliable.dtype} {tuple(reliable.shape)}"
            )
        for voicing, label, band in itertools.product(range(2), range(2), range(features.shape[1])):
            cells = features[(voiced == voicing) & (reliable[:, band] == label), band]
            sample = cells if len(cells) else features[:, band]
            mixture = GaussianMixture(self.means.shape[3], FEATURES).to(features)
            mixture.fit(sample[:: 1 + len(sample) // _MOST_FRAMES], iterations=12)
            fitted = mixture.mixture()
            self.means[voicing, label, band] = fitted.means
            self.variances[voicing, label, band] = fitted.variances
            self.log_weights[voicing, label, band] = safe_log(fitted.weights * (len(cells) + 0.1) / len(features))
        return self

    @full_precision
    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Classify every cell.

        Args:
            waveform: Noisy ``(batch, samples)``.
            lengths: ``(batch,)`` samples, or None.

        Returns:
            The ``(batch, time, bands)`` mask, 1 where reliable.
        """
        features, voiced, valid = self.describe(waveform, lengths)
        # One matrix product a band scores all of its Gaussians.
        by_band = "voiced label band k ... -> band (voiced label k) ..."
        gaussians = self.log_weights.exp(), self.means, self.variances
        scorer = DiagonalScorer(Mixture(*(rearrange(part, by_band).to(features.dtype) for part in gaussians)))

        def log_odds(cells: Tensor, voiced: Tensor) -> Tensor:
            joint = scorer.log_joint(rearrange(cells, "frame band feature -> band frame feature"))
            joint = rearrange(joint, "band frame (voiced label k) -> label voiced k band frame", voiced=2, label=2)
            unreliable, reliable = joint.logsumexp(2)
            when_unvoiced, when_voiced = reliable - unreliable
            return torch.where(voiced, when_voiced, when_unvoiced).T

        odds = in_chunks(log_odds, features.flatten(0, 1), voiced.flatten(), cost=self.log_weights.numel())
        odds = odds + self.bias
        mask = odds.sigmoid() if self.soft else (odds > 0).to(odds.dtype)
        return masked(mask.reshape(features.shape[:3]), valid)
