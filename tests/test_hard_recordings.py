"""Recordings of the kinds that defeat denoisers. Each must be cleaned about as well as its plain twin."""

import pytest
import torch

from tests.helpers import SPECTRAL_NAMES, noisy_digits, snr_db
from torch_robust import RobustFrontEnd
from torch_robust.data import add_noise, read_audio
from torch_robust.data.audio import resample
from torch_robust.data.mixing import handset
from torch_robust.frontends.loading import PRETRAINED_NAMES

RATE = 16000
STEP = 1 / 32768


@pytest.fixture(params=SPECTRAL_NAMES)
def clean(request):
    def clean(waveform, rate=RATE):
        return RobustFrontEnd.pretrained(rate, name=request.param).enhance(waveform[None], dry=0.0)[0]

    return clean


@pytest.fixture(params=["synthetic", "read"])
def pair(request):
    """Noisy speech at 5 dB, and the speech."""
    if request.param == "synthetic":
        return noisy_digits(RATE, 8)
    recordings = request.getfixturevalue("recordings")
    speech = read_audio(recordings / "formats/lhotse/2412-153948-0000.flac", RATE)
    noise = read_audio(recordings / "noise/train/street.flac", RATE)
    return add_noise(speech, noise[: len(speech)], 5, RATE), speech


def dither(length):
    return torch.randint(-1, 2, (length,)) * STEP


@pytest.mark.parametrize("quiet", [dither, torch.zeros])
@pytest.mark.parametrize("place", [0, 3 * RATE])
def test_a_muted_stretch_leaves_the_cleaning_on(clean, pair, quiet, place):
    noisy, speech = pair
    output = clean(torch.cat([noisy[:place], quiet(RATE // 2), noisy[place:]]))
    output = torch.cat([output[:place], output[place + RATE // 2 :]])
    assert snr_db(output, speech) > snr_db(clean(noisy), speech) - 0.75 > snr_db(noisy, speech) + 3


@pytest.mark.parametrize("name", PRETRAINED_NAMES)
def test_the_features_beside_a_muted_stretch_stay_right(name, pair):
    noisy, _ = pair
    muted = noisy.clone()
    muted[RATE : 2 * RATE] = 0
    front_end = RobustFrontEnd.pretrained(RATE, name=name)
    change = (front_end(muted[None]).log_mel - front_end(noisy[None]).log_mel)[0].abs()
    beside = torch.cat([change[80:97], change[200:220]])
    mean, largest = (2.3, 17) if front_end.causal else (1, 6)
    assert beside.mean() < mean and beside.max() < largest


def test_fades_leave_the_cleaning_on(clean, pair):
    noisy, speech = pair
    steps = torch.arange(len(noisy))
    fade = (torch.minimum(steps, steps.flip(0)) / (1.5 * RATE)).clamp_max(1) ** 3
    assert snr_db(clean(fade * noisy), fade * speech) > snr_db(fade * clean(noisy), fade * speech) - 0.5


def test_noise_that_sets_in_halfway_is_removed(clean, pair):
    noisy, speech = pair
    half = len(speech) // 2
    output = clean(torch.cat([speech[:half], noisy[half:]]))
    assert snr_db(output[half:], speech[half:]) > snr_db(clean(noisy[half:]), speech[half:]) - 1
    before = half - RATE // 10
    assert snr_db(output[:before], speech[:before]) > snr_db(clean(speech)[:before], speech[:before]) - 3


@pytest.mark.parametrize("bits", [16, 32])
def test_upsampled_telephone_speech_is_cleaned_like_the_original(clean, pair, bits):
    noisy, speech = (handset(resample(part, RATE, 8000), 8000) for part in pair)
    upsampled = resample(noisy, 8000, RATE)
    if bits == 16:
        upsampled = (upsampled / STEP).round() * STEP
    output = resample(clean(upsampled), RATE, 8000)
    assert snr_db(output, speech) > snr_db(clean(noisy, 8000), speech) - 0.5 > snr_db(noisy, speech) + 2


def test_a_dc_offset_changes_nothing(clean, pair):
    assert snr_db(clean(pair[0] + 0.05), clean(pair[0])) > 60
