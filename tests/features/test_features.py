import pytest
import scipy.fft
import torch
import torchaudio
from torch.testing import assert_close

from tests.helpers import python
from torch_robust import MelFrontEnd, functional
from torch_robust.environment import QuietFramesNoise
from torch_robust.features import RecognizerFeatures, filterbanks
from torch_robust.features.cepstra import dct_matrix
from torch_robust.features.resynthesis import apply_gain


@pytest.mark.parametrize("rate, bands", [(8000, 23), (16000, 40), (22050, 40), (44100, 40)])
def test_log_mel_matches_kaldi(rate, bands):
    waveform = 0.1 * torch.randn(1, rate // 2) + 0.05
    expected = torchaudio.compliance.kaldi.fbank(
        waveform, sample_frequency=rate, num_mel_bins=bands, low_freq=64, window_type="hamming"
    )
    log_mel, lengths = MelFrontEnd(rate)(waveform)
    assert lengths.tolist() == [len(expected)]
    assert_close(log_mel[0], expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize(("rate", "bands"), [(8000, None), (16000, None), (16000, 80), (16000, 128), (44100, 80)])
def test_the_kaldi_preset_equals_kaldi_at_its_defaults(rate, bands):
    waveform = torch.cat([0.1 * torch.randn(1, rate // 2) + 0.05, torch.zeros(1, rate // 4)], 1)
    expected = torchaudio.compliance.kaldi.fbank(32768 * waveform, sample_frequency=rate, num_mel_bins=bands or 23)
    preset = MelFrontEnd.preset("kaldi", rate, bands=bands)
    assert_close(preset(waveform).log_mel[0], expected, atol=2e-3, rtol=0)
    assert_close(MelFrontEnd(**preset.settings())(waveform), preset(waveform))


def test_digital_silence_is_no_noise_under_the_kaldi_preset():
    front_end = MelFrontEnd.preset("kaldi")
    noise = 0.01 * torch.randn(1, 16000)
    alone, padded = (QuietFramesNoise()(front_end(x).log_mel) for x in (noise, torch.cat([noise, 0 * noise], 1)))
    assert_close(padded.means, alone.means, atol=1.0, rtol=0)


def test_empty_bands_are_refused():
    with pytest.raises(ValueError, match="mel bands hold no bin"):
        MelFrontEnd(8000, bands=160)


@pytest.mark.parametrize("samples", [0, 1, 199])
def test_less_than_a_window_has_no_frames(samples):
    log_mel, lengths = MelFrontEnd(8000)(torch.ones(1, samples))
    assert lengths.tolist() == [0] and not log_mel.any()


def test_cepstra_and_deltas_match_peers():
    log_mel = torch.randn(2, 30, 23)
    static, slope, curvature = RecognizerFeatures(23)(log_mel).chunk(3, -1)
    cepstra = torch.from_numpy(scipy.fft.dct(log_mel.numpy(), norm="ortho"))[..., :13]
    assert_close(static, cepstra - cepstra.mean(1, keepdim=True))
    assert_close(slope, torchaudio.functional.compute_deltas(static.mT).mT)
    assert_close(curvature, functional.deltas(slope))


def test_variance_follows_the_explicit_linear_map():
    module, variance = RecognizerFeatures(6, cepstra=4, normalize=False), torch.rand(1, 14, 6)
    jacobian = torch.autograd.functional.jacobian(module, variance)
    assert_close(module.variance(variance)[:, 4:-4], (jacobian.square() * variance).sum((3, 4, 5))[:, 4:-4])


@pytest.mark.parametrize("rate", [8000, 11025, 44100])
def test_gain_lands_at_its_time_and_frequency(rate):
    front_end, time = MelFrontEnd(8000), torch.arange(rate) / rate
    low, high = ((2 * torch.pi * hertz * time).sin()[None] for hertz in (300, 3000))
    gain, frames = torch.ones(1, 98, 23), torch.tensor([98])
    assert_close(apply_gain(low + high, gain, frames, front_end, sample_rate=rate), low + high, atol=1e-5, rtol=0)
    gain[:, 49:, 12:] = 0  # Frame 49 is centred at 0.5 s.
    cleaned = apply_gain(low + high, gain, frames, front_end, sample_rate=rate)
    assert (cleaned - low - high)[0, (time > 0.05) & (time < 0.48)].abs().max() < 0.02
    assert (cleaned - low)[0, (time > 0.52) & (time < 0.95)].abs().max() < 0.02


@pytest.mark.parametrize(
    ("bands", "size", "rate", "low"), [(23, 256, 8000, 64), (40, 512, 16000, 64), (80, 400, 16000, 0)]
)
def test_filters_and_cosines_equal_torchaudios(bands, size, rate, low):
    filters, centres = torchaudio.compliance.kaldi.get_mel_banks(bands, size, rate, low, rate / 2, 100, -500, 1.0)
    found = filterbanks.kaldi_filters(bands, size, rate, low, rate / 2)
    assert_close((found[0][:-1], found[1]), (filters.T, centres.flatten()), atol=0, rtol=0)
    expected = torchaudio.functional.melscale_fbanks(size // 2 + 1, low, rate / 2, bands, rate, "slaney", "slaney")
    assert_close(filterbanks.slaney_filters(bands, size, rate, low, rate / 2), expected, atol=0, rtol=0)
    assert_close(dct_matrix(bands, 13), torchaudio.functional.create_dct(13, bands, "ortho"), atol=0, rtol=0)


def test_nothing_needs_a_torchaudio_that_fits_this_torch():
    program = """
import importlib, sys, torch
torch.version.cuda = "11.8"
import torch_robust
for name in ("data", "experiments.run", "commands.enhance.command", "commands.transcribe.command", "streaming"):
    importlib.import_module(f"torch_robust.{name}")
torch_robust.RobustFrontEnd.pretrained(name="general", preset="whisper")(torch.zeros(1, 8000))
print("torchaudio" in sys.modules)
"""
    assert python("-c", program).strip() == "False"
