import numpy as np
import pytest
import scipy.signal
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_robust.features import spectra as stft
from torch_robust.frontends.averages import moving_maximum, moving_mean
from torch_robust.frontends.networks.inputs import input_features
from torch_robust.frontends.stream_state import StreamState


def spectra_of(waveform, rate=16000):
    return stft.whole_spectra(waveform, torch.ones_like(waveform, dtype=torch.bool), stft.hop_at(rate))


def tones(rate, length):
    """Whole bins, which leave no offset in any frame."""
    seconds = torch.arange(length, dtype=torch.float64) / rate
    return sum(torch.sin(2 * torch.pi * hertz * seconds + hertz) for hertz in (300, 1025, 3500))[None]


def test_spectra_are_those_of_scipy():
    waveform = tones(16000, 4000)
    window = scipy.signal.get_window("cosine", 640, fftbins=False)
    expected = scipy.signal.stft(waveform[0].numpy(), window=window, nperseg=640)[2] * window.mean()
    real, imaginary = spectra_of(waveform)[0][0].numpy().transpose(1, 2, 0)
    np.testing.assert_allclose((real + 1j * imaginary)[:, 1:-2], expected[:, 1:-2], atol=1e-9)


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
def test_synthesis_undoes_analysis_but_for_the_offset(rate):
    waveform = tones(rate, rate // 3)
    restored = stft.overlap_added(stft.synthesise(spectra_of(waveform + 0.5, rate)[0]), rate // 3)
    inner = slice(rate // 25, -rate // 25)
    torch.testing.assert_close(restored[:, inner], waveform[:, inner])
    torch.testing.assert_close(restored, waveform, atol=0.2, rtol=0)


def test_bands_average_the_bins_that_they_are_spread_over():
    bins = torch.rand(stft.BINS)
    expected = torch.stack([bins[stft.band_of_bins()[1:] == band].mean() for band in range(stft.BANDS)])
    torch.testing.assert_close(stft.band_means(bins), expected)


@given(st.sampled_from([1, 2, 8, 64]), st.integers(0, 9))
def test_moving_means_and_maxima(span, extra):
    frames = torch.randn(2, span + extra, 3)
    torch.testing.assert_close(moving_mean(frames, span), frames.unfold(1, span, 1).mean(-1))
    assert torch.equal(moving_maximum(frames, span), frames.unfold(1, span, 1).amax(-1))


@pytest.mark.parametrize("state", [StreamState, lambda: None])
def test_input_features_ignore_the_level(state):
    spectra, mask = spectra_of(torch.randn(1, 9000) * torch.linspace(0.1, 1, 9000))
    torch.testing.assert_close(
        input_features(1e-3 * spectra, mask, state()), input_features(spectra, mask, state()), atol=1e-2, rtol=0
    )
