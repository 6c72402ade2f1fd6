"""Cleaning of short-time spectra: a network proposes priors, and Algonquin infers the speech in each band."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.history import History
from torch_robust._utils.modules import Float32Module, narrowed
from torch_robust._utils.padding import masked, valid_steps
from torch_robust._utils.precision import widened
from torch_robust.environment.cells import infer_speech, proposed_priors
from torch_robust.environment.likelihood import InteractionLikelihood
from torch_robust.environment.prior_network import SpectrumNetwork
from torch_robust.features import spectra as stft
from torch_robust.features.cues import cue_count, cues
from torch_robust.mixtures import Estimate

CONTEXT_SECONDS = 4
"""No sample that is further off has any effect."""
_TOP_BANDS = 8  # Those of the last kilohertz, whose mean gain serves above 8 kHz.


class Heard(NamedTuple):
    """A zero-padded batch with its spectra, and what a ``SpectralCleaner`` inferred from them."""

    waveform: Tensor
    valid: Tensor
    spectra: Tensor
    posterior: Estimate


class SpectralCleaner(Float32Module):
    """The posterior of the speech's log power in each band, relative to the observed one.

    Args:
        causal: Use no later frame.
        channels, width: See ``SpectrumNetwork``.
        inference: Without it the speech prior is the answer, which makes the network a plain mask. For ablations.
    """

    band_of_bins: Tensor

    def __init__(self, *, causal: bool, channels: int, width: int, inference: bool = True) -> None:
        super().__init__()
        self.causal = checks.flag("causal", causal)
        self.network = SpectrumNetwork(cue_count(causal), channels, width)
        self.likelihood = None
        if checks.flag("inference", inference):
            self.likelihood = InteractionLikelihood(error_variance=0.05, phase_variance=0.1, bands=stft.BANDS)
        self.register_buffer("band_of_bins", stft.band_of_bins(), persistent=False)

    def posterior(self, outputs: Tensor) -> Estimate:
        priors = proposed_priors(outputs)
        if self.likelihood is None:
            return Estimate(priors.speech_mean, priors.speech_variance)
        return infer_speech(0.0, priors, self.likelihood)

    def forward(self, spectra: Tensor, present: Tensor, history: History | None = None) -> Estimate:
        """``present`` is ``(batch, time, 1)`` and zero in the padding. A causal cleaner goes on from ``history``."""
        if self.causal and history is None:
            history = History()
        return self.posterior(self.network(cues(spectra, present, history), present, history))

    def filtered_frames(self, spectra: Tensor, gain: Tensor) -> Tensor:
        """The windowed frames of spectra under a ``(batch, time, BANDS)`` gain."""
        by_bin = gain.index_select(-1, self.band_of_bins[: spectra.shape[-1]])
        if beyond := spectra.shape[-1] - by_bin.shape[-1]:
            top = gain[..., -_TOP_BANDS:].mean(-1, keepdim=True)
            by_bin = torch.cat([by_bin, top.expand(-1, -1, beyond)], -1)
        return stft.synthesise(spectra * by_bin[:, :, None])

    def hear(self, waveform: Tensor, lengths: Tensor | None, sample_rate: int) -> Heard:
        checks.waveform(waveform)
        valid = valid_steps(waveform, lengths)
        waveform = masked(widened(waveform), valid)
        spectra, present = stft.whole_spectra(waveform, valid, stft.hop_at(sample_rate))
        return Heard(waveform, valid, spectra, self(spectra, present))

    def filtered(self, heard: Heard, gain: Tensor) -> Tensor:
        return stft.overlap_added(self.filtered_frames(heard.spectra, gain), heard.waveform.shape[1])

    def cleaned(self, heard: Heard, dry: float) -> Tensor:
        waveform, valid, spectra, posterior = heard
        mixed = self.filtered(heard, amplitude_gain(posterior.mean)).lerp(waveform, dry)
        window = 2 * (spectra.shape[-1] - 1)
        return torch.where(valid & (valid.sum(1, keepdim=True) >= window), mixed, waveform)

    @narrowed
    def enhance(self, waveform: Tensor, lengths: Tensor | None, sample_rate: int, dry: float) -> Tensor:
        """``(batch, samples)`` at any rate, cleaned. One that is shorter than a window comes back as it is."""
        return self.cleaned(self.hear(waveform, lengths, sample_rate), dry)


def amplitude_gain(log_power_ratio: Tensor) -> Tensor:
    return (log_power_ratio.clamp_max(0) / 2).exp()
