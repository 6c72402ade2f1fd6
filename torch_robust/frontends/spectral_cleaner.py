"""Cleaning of short-time spectra: a network proposes priors, and Algonquin infers the speech in each band."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.modules import Float32Module, narrowed
from torch_robust._utils.padding import masked, valid_steps
from torch_robust._utils.precision import widened
from torch_robust.environment.likelihood import InteractionLikelihood
from torch_robust.features import spectra as stft
from torch_robust.frontends.adaptive_dry import adaptively_mixed
from torch_robust.frontends.cells import infer_speech, proposed_priors
from torch_robust.frontends.high_band import high_band_gain
from torch_robust.frontends.networks.base import PriorNetwork
from torch_robust.frontends.stream_state import StreamState, within
from torch_robust.mixtures import Estimate

_TOP_BANDS = 8  # Those of the last kilohertz, whose mean gain serves above 8 kHz.


class Analysis(NamedTuple):
    """A zero-padded batch with its spectra, and what a ``SpectralCleaner`` inferred from them."""

    waveform: Tensor
    valid: Tensor
    spectra: Tensor
    posterior: Estimate


class SpectralCleaner(Float32Module):
    """The posterior of the speech's log power in each band, relative to the observed one.

    Args:
        network: Proposes the priors.
        causal: Use no later frame.
        inference: Without it the speech prior is the answer, which makes the network a plain mask. For ablations.
        notch: Also lower steady tones and hiss above 8 kHz, where the network does not look.
        adaptive_dry: Raise ``dry`` where the SNR is high, so that a quiet recording passes unchanged.
    """

    band_of_bins: Tensor

    def __init__(
        self,
        network: PriorNetwork,
        *,
        causal: bool,
        inference: bool = True,
        notch: bool = False,
        adaptive_dry: bool = False,
    ) -> None:
        super().__init__()
        self.causal = checks.flag("causal", causal)
        self.notch = checks.flag("notch", notch)
        self.adaptive_dry = checks.flag("adaptive_dry", adaptive_dry)
        self.network = network
        self.likelihood = None
        if checks.flag("inference", inference):
            self.likelihood = InteractionLikelihood(error_variance=0.05, phase_variance=0.1, bands=stft.BANDS)
        self.register_buffer("band_of_bins", stft.band_of_bins(), persistent=False)

    def posterior(self, outputs: Tensor) -> Estimate:
        priors = proposed_priors(outputs)
        if self.likelihood is None:
            return Estimate(priors.speech_mean, priors.speech_variance)
        return infer_speech(0.0, priors, self.likelihood)

    def forward(self, spectra: Tensor, mask: Tensor, state: StreamState | None = None) -> Estimate:
        """``mask`` is ``(batch, time, 1)`` and zero in the padding. A causal cleaner goes on from ``state``."""
        if self.causal and state is None:
            state = StreamState()
        features = self.network.input_features(spectra, mask, within(state, "features"))
        return self.posterior(self.network(features, mask, state))

    def filtered_frames(self, spectra: Tensor, gain: Tensor, state: StreamState | None = None) -> Tensor:
        """The windowed frames of spectra under a ``(batch, time, BANDS)`` gain."""
        by_bin = gain.index_select(-1, self.band_of_bins[: spectra.shape[-1]])
        if beyond := spectra.shape[-1] - by_bin.shape[-1]:
            top = gain[..., -_TOP_BANDS:].mean(-1, keepdim=True)
            if self.notch:
                top = high_band_gain(spectra, top, (state or StreamState()) if self.causal else None)
            by_bin = torch.cat([by_bin, top.expand(-1, -1, beyond)], -1)
        return stft.synthesise(spectra * by_bin[:, :, None])

    def analyse(self, waveform: Tensor, lengths: Tensor | None, sample_rate: int) -> Analysis:
        checks.waveform(waveform)
        valid = valid_steps(waveform, lengths)
        waveform = masked(widened(waveform), valid)
        spectra, mask = stft.whole_spectra(waveform, valid, stft.hop_at(sample_rate))
        return Analysis(waveform, valid, spectra, self(spectra, mask))

    def filtered(self, analysis: Analysis, gain: Tensor) -> Tensor:
        return stft.overlap_added(self.filtered_frames(analysis.spectra, gain), analysis.waveform.shape[1])

    def mixed(self, cleaned: Tensor, noisy: Tensor, dry: float, hop: int, state: StreamState | None = None) -> Tensor:
        """A cleaned waveform with ``dry`` of its input added. Both have zero padding."""
        if not self.adaptive_dry or noisy.shape[1] == 0:
            return cleaned.lerp(noisy, dry)
        return adaptively_mixed(cleaned, noisy, dry, hop, (state or StreamState()) if self.causal else None)

    @narrowed
    def enhance(self, waveform: Tensor, lengths: Tensor | None, sample_rate: int, dry: float) -> Tensor:
        """``(batch, samples)`` at any rate, cleaned. One that is shorter than a window comes back as it is."""
        analysis = self.analyse(waveform, lengths, sample_rate)
        waveform, valid, _, posterior = analysis
        hop = stft.hop_at(sample_rate)
        cleaned = masked(self.filtered(analysis, amplitude_gain(posterior.mean)), valid)
        mixed = self.mixed(cleaned, waveform, dry, hop)
        return torch.where(valid & (valid.sum(1, keepdim=True) >= 2 * hop), mixed, waveform)


def amplitude_gain(log_power_ratio: Tensor) -> Tensor:
    return (log_power_ratio.clamp_max(0) / 2).exp()
