"""A voice must survive, however unlike read speech it is in pitch, steadiness or level."""

import numpy as np
import pytest
import scipy.signal
import torch

from torch_robust import RobustFrontEnd
from torch_robust.data import read_audio
from torch_robust.data.audio import resample

RATE = 16000
FORMANTS = {"a": (800, 1150, 2900), "i": (350, 2300, 3000)}

pytestmark = pytest.mark.parametrize("name", ["general-v2", "live-v2"])


def sung(hertz, vowel, vibrato, tune=(0, 2, 4, 7, 4, 0)):
    """Rosenberg's glottal pulses through three resonances. Training makes its singers in another way."""
    notes = np.repeat(tune, 60000 // len(tune))
    seconds = np.arange(len(notes)) / RATE
    semitones = scipy.signal.lfilter([0.002], [1, -0.998], notes) + vibrato * np.sin(2 * np.pi * 5.5 * seconds)
    phase = np.repeat(hertz * 2 ** (semitones / 12) / (4 * RATE), 4).cumsum() % 1
    opening = (1 - np.cos(np.pi * phase / 0.4)) / 2
    closing = np.cos(np.pi * (phase - 0.4) / 0.32)
    flow = np.select([phase < 0.4, phase < 0.56], [opening, closing])
    voice = np.diff(scipy.signal.resample_poly(flow, 1, 4), prepend=0)
    for centre in FORMANTS[vowel]:
        pole = np.exp((-np.pi * 110 + 2j * np.pi * centre) / RATE)
        voice = scipy.signal.lfilter([1], np.poly([pole, pole.conj()]), voice)
    voice *= scipy.signal.windows.tukey(len(voice), 0.04)
    return torch.from_numpy(np.pad(0.05 * voice / voice.std(), RATE // 2)).float()


def decibels_lost(name, voice, start=0):
    """From the sample ``start`` on, over a hiss that lies 30 dB below that part."""
    noisy = voice + 10 ** (-30 / 20) * voice[start:].std() * torch.randn(len(voice))
    cleaned = RobustFrontEnd.pretrained(name=name).enhance(noisy[None])[0]
    return -20 * (cleaned[start:] @ voice[start:] / voice[start:].square().sum()).log10()


@pytest.fixture
def speech(recordings):
    return read_audio(recordings / "formats/lhotse/2412-153948-0000.flac", RATE)[: 6 * RATE]


@pytest.mark.parametrize("vibrato", [0, 0.4])
@pytest.mark.parametrize("vowel", FORMANTS)
@pytest.mark.parametrize("hertz", [130, 220, 392, 494])
def test_a_singer(name, hertz, vowel, vibrato):
    most = 3 if name == "live-v2" and not vibrato else 2  # With no view ahead, a perfectly steady note is like a beep.
    assert decibels_lost(name, sung(hertz, vowel, vibrato)) < most


@pytest.mark.parametrize("vowel", FORMANTS)
@pytest.mark.parametrize("hertz", [130, 220, 392, 494, 590])
def test_a_held_note(name, hertz, vowel):
    assert decibels_lost(name, sung(hertz, vowel, 0.4, tune=[0])) < 2


@pytest.mark.parametrize("speed", [0.5, 1.6])
def test_a_deep_or_high_voice(name, speech, speed):
    assert decibels_lost(name, resample(speech, round(speed * RATE), RATE)) < 2


def test_a_voice_that_drops_by_20_decibels(name, speech):
    assert decibels_lost(name, torch.cat([speech[: 3 * RATE], 0.1 * speech[3 * RATE :]]), 3 * RATE) < 2


@pytest.mark.parametrize(("low", "high"), [(150, 300), (300, 2000), (2000, 4000)])
def test_noise_does_not_make_the_voice_thin(name, speech, low, high):
    noisy = speech + 10 ** (-10 / 20) * speech.std() * torch.randn(len(speech))
    cleaned = RobustFrontEnd.pretrained(name=name).enhance(noisy[None], dry=0.0)[0]
    band = slice(low * len(speech) // RATE, high * len(speech) // RATE)
    before, after = torch.fft.rfft(torch.stack([speech, cleaned]))[:, band]
    assert 20 * (after.norm() / before.norm()).log10() > -1.3
