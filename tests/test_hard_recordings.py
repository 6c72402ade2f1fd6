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
# For the speech before an onset, in dB: the most SNR that it may lose, and the least that it keeps against its twin
# without the onset. The recurrences of general-v2 look seconds ahead.
BEFORE_AN_ONSET = {
    ("general", "synthetic"): (0.5, 31),
    ("general", "read"): (0.2, 52),
    ("general-v2", "synthetic"): (0.2, 39.5),
    ("general-v2", "read"): (2.6, 25.5),
}


@pytest.fixture(params=SPECTRAL_NAMES)
def name(request):
    return request.param


@pytest.fixture
def clean(name):
    def clean(waveform, rate=RATE):
        return RobustFrontEnd.pretrained(rate, name=name).enhance(waveform[None], dry=0.0)[0]

    return clean


@pytest.fixture(params=["synthetic", "read"])
def voice(request):
    return request.param


@pytest.fixture
def pair(request, voice):
    """Noisy speech at 5 dB, and the speech."""
    if voice == "synthetic":
        return noisy_digits(RATE, 8)
    recordings = request.getfixturevalue("recordings")
    speech = read_audio(recordings / "formats/lhotse/2412-153948-0000.flac", RATE)
    noise = read_audio(recordings / "noise/train/street.flac", RATE)
    return add_noise(speech, noise[: len(speech)], 5, RATE), speech


def dither(length):
    return torch.randint(-1, 2, (length,)) * STEP


@pytest.mark.parametrize("quiet", [dither, torch.zeros])
@pytest.mark.parametrize("place", [0, 3 * RATE])
def test_a_muted_stretch_leaves_the_cleaning_on(clean, pair, name, voice, quiet, place):
    noisy, speech = pair
    output = clean(torch.cat([noisy[:place], quiet(RATE // 2), noisy[place:]]))
    output = torch.cat([output[:place], output[place + RATE // 2 :]])
    plain = snr_db(clean(noisy), speech)
    assert plain > snr_db(noisy, speech) + 7.5
    most = 0.3 if place else 0.1
    if (name, voice, quiet, place) == ("live-v2", "read", dither, 0):
        most = 0.7  # A weakness of these weights, which lose 0.6 dB here.
    assert plain - snr_db(output, speech) < most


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


def test_noise_that_sets_in_halfway_spares_the_speech_before_it(clean, pair, name, voice):
    noisy, speech = pair
    half = len(speech) // 2
    before = half - RATE // 10
    output = clean(torch.cat([speech[:half], noisy[half:]]))[:before]
    plain = clean(speech)[:before]
    if name.startswith("live"):
        torch.testing.assert_close(output, plain)
    else:
        most, least = BEFORE_AN_ONSET[name, voice]
        assert snr_db(plain, speech[:before]) - snr_db(output, speech[:before]) < most
        assert snr_db(output, plain) > least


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
