"""Steady tones above 8 kHz."""

import pytest
import torch

from tests.helpers import noisy_digits, snr_db
from torch_robust import RobustFrontEnd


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
