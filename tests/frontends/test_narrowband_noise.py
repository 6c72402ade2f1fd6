"""Noise in a small part of the spectrum must go, though the rest of the recording is clean."""

import pytest
import scipy.signal
import torch

from tests.helpers import SPECTRAL_NAMES, snr_db
from torch_robust import RobustFrontEnd
from torch_robust.data import read_audio

RATE = 16000
SECONDS = torch.arange(5 * RATE).double() / RATE


def tone(hertz):
    return (2 * torch.pi * hertz * SECONDS).sin()


def band(low, high):
    sections = scipy.signal.butter(6, [low, high], "bandpass", fs=RATE, output="sos")
    return torch.from_numpy(scipy.signal.sosfilt(sections, torch.randn(len(SECONDS))))


NOISES = {
    "whistle": lambda: tone(1013),
    "whine": lambda: tone(6000),
    "alarm": lambda: tone(2400) * (SECONDS % 0.5 < 0.2),
    "sweep": lambda: tone(500 + 300 * SECONDS),
    "band": lambda: band(2900, 3100),
    "hiss": lambda: band(5000, 7900),
}
# By how many dB each model raises the SNR, in the order of NOISES. A packaged model's weights never change.
GAINS = {
    "general": (9.95, 11.43, 9.01, 8.14, 8.36, 9.79),
    "live": (8.93, 10.71, 7.70, 6.47, 7.70, 7.10),
    "general-v2": (8.46, 9.24, 8.07, 5.44, 5.22, 7.88),
    "live-v2": (9.44, 11.32, 9.75, 5.71, 8.04, 9.69),
}


@pytest.mark.parametrize("name", SPECTRAL_NAMES)
@pytest.mark.parametrize("kind", NOISES)
def test_it_is_removed_from_clean_speech(recordings, name, kind):
    speech = read_audio(recordings / "formats/lhotse/2412-153948-0000.flac", RATE)[: len(SECONDS)]
    noise = NOISES[kind]().float()
    noisy = speech + noise * (10 ** (-10 / 20) * speech.std() / noise.std())
    cleaned = RobustFrontEnd.pretrained(name=name).enhance(noisy[None], dry=0.0)[0]
    gain = dict(zip(NOISES, GAINS[name], strict=True))[kind]
    assert snr_db(cleaned, speech) > snr_db(noisy, speech) + gain - 0.2
