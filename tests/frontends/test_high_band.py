"""Steady tones and hiss above 8 kHz."""

import pytest
import torch

from tests.helpers import noisy_digits, snr_db
from torch_robust import RobustFrontEnd
from torch_robust.frontends.high_band import high_band_gain
from torch_robust.frontends.stream_state import StreamState


@pytest.mark.parametrize("name", ["general-v2", "live-v2"])
@pytest.mark.parametrize(("rate", "hertz"), [(48000, 12000), (44100, 15625), (22050, 9013)])
@torch.no_grad()
def test_a_whine_under_speech_is_lowered_and_the_rest_is_not(name, rate, hertz):
    module = RobustFrontEnd.pretrained(name=name)
    speech = noisy_digits(rate, snr=30)[0].reshape(1, -1)
    tone = torch.exp(2j * torch.pi * hertz / rate * torch.arange(speech.shape[1], dtype=torch.float64))
    noisy = speech + 0.3 * speech.std() * tone.real.float()
    cleaned = module.enhance(noisy, sample_rate=rate)
    assert (cleaned * tone).sum().abs() < 10 ** (-10 / 20) * (noisy * tone).sum().abs()
    notched = module.enhance(speech, sample_rate=rate)
    module.spectral.notch = False
    assert snr_db(notched, module.enhance(speech, sample_rate=rate)) > 40


@torch.no_grad()
def test_steps_and_a_stored_copy_notch_alike(tmp_path):
    packaged = RobustFrontEnd.pretrained(name="live-v2")
    packaged.save(tmp_path)
    module = RobustFrontEnd.pretrained(folder=tmp_path)
    waveform = 0.01 * torch.randn(1, 24000) + torch.arange(24000.0).mul(2).sin()
    state = module.initial_state(sample_rate=48000)
    parts = []
    for chunk in waveform.split(960, 1):
        part, state = module.step(chunk, state)
        parts.append(part)
    assert snr_db(torch.cat(parts, 1)[:, 960:], packaged.enhance(waveform, sample_rate=48000)[:, :-960]) > 70


def above_8_khz(waveform, rate):
    spectrum = torch.fft.rfft(waveform)
    spectrum[..., : waveform.shape[-1] * 8200 // rate] = 0
    return torch.fft.irfft(spectrum, waveform.shape[-1])


@pytest.mark.parametrize("name", ["general-v2", "live-v2"])
@pytest.mark.parametrize("rate", [48000, 22050])
@torch.no_grad()
def test_hiss_under_speech_is_lowered(name, rate):
    speech = noisy_digits(rate, snr=60)[0].reshape(1, -1)
    hiss = 0.2 * speech.std() * torch.randn_like(speech)
    cleaned = RobustFrontEnd.pretrained(name=name).enhance(speech + hiss, sample_rate=rate, dry=0)
    left = above_8_khz(cleaned, rate).square().sum() / above_8_khz(hiss, rate).square().sum()
    assert 10 * left.log10() < -25


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("snr", [3, 30])
def test_the_gain_is_that_of_a_wiener_filter_that_knows_the_powers(causal, snr):
    spectra = torch.randn(1, 200, 2, 961)
    spectra[:, 100:110, :, 321:641] *= (1 + snr) ** 0.5  # A fricative from 8 to 16 kHz.
    gain_below = torch.zeros(1, 200, 1)
    gain_below[:, 100:110] = 1
    gain = high_band_gain(spectra, gain_below, StreamState() if causal else None)[0, 100:110]
    assert gain[:, :320].mean().item() == pytest.approx(snr / (1 + snr), abs=0.02)
    assert gain[:, 320:].mean() < 0.1


@pytest.mark.parametrize("name", ["general-v2", "live-v2"])
def test_padding_does_not_count_as_quiet_noise_and_silence_has_a_gradient(name):
    module = RobustFrontEnd.pretrained(name=name)
    waveform = 0.1 * torch.randn(2, 48000)
    waveform[1] = 0
    cleaned = module.enhance(waveform.requires_grad_(), torch.tensor([12000, 48000]), sample_rate=48000, dry=0)
    alone = module.enhance(waveform[:1, :12000], sample_rate=48000, dry=0)
    assert snr_db(*(above_8_khz(part.detach(), 48000) for part in (cleaned[:1, :12000], alone))) > 60
    assert torch.autograd.grad(cleaned.sum(), waveform)[0].isfinite().all()
