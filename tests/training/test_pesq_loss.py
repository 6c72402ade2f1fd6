import itertools

import numpy as np
import pytest
import torch

from tests.helpers import noisy_digits
from torch_robust.data import add_noise, read_audio
from torch_robust.training.losses.pesq import PesqLoss

pesq_loss = PesqLoss()


def test_it_follows_the_reference_implementation(recordings):
    pesq = pytest.importorskip("pesq")
    speech = read_audio(recordings / "formats/lhotse/2412-153948-0000.flac", 16000)[:96000]
    white = torch.randn(len(speech))
    noises = white, white.diff(prepend=white[:1]), speech.flip(0), white * (torch.arange(len(speech)) % 16000 < 2000)
    conditions = itertools.product(noises, (10, 20, 30, 40))
    noisy = torch.stack([add_noise(speech, noise, snr, 16000) for noise, snr in conditions])
    scores = np.array([pesq.pesq(16000, speech.numpy(), each.numpy(), "wb") for each in noisy])
    raw = (3.8224 - np.log(4 / (scores - 0.999) - 1)) / 1.3669  # Undoes the mapping of ITU-T P.862.2.
    found = 4.5 - pesq_loss(noisy, speech.expand_as(noisy)).numpy()
    assert np.corrcoef(found, raw)[0, 1] > 0.95
    assert np.abs(found - raw).mean() < 0.3  # The loss is the stricter, since it charges the colouring.


def test_it_rises_with_the_noise_and_ignores_the_level():
    noisy, speech = noisy_digits()
    mixtures = speech.lerp(noisy, torch.tensor([0, 0.01, 0.1, 1])[:, None])
    losses = pesq_loss(mixtures, speech.expand_as(mixtures))
    assert losses[0] < 0.01 and (losses.diff() > 0.1).all()
    torch.testing.assert_close(pesq_loss(0.01 * mixtures, 3 * speech.expand_as(mixtures)), losses, atol=1e-3, rtol=0)


def test_a_thinned_voice_is_not_forgiven():
    speech = noisy_digits()[1][None]
    hertz = torch.fft.rfftfreq(speech.shape[1], 1 / 16000)
    thinned = torch.fft.irfft(torch.fft.rfft(speech) * (hertz / 600).clamp(0.3, 1))
    assert pesq_loss(thinned, speech) > 0.1


def test_its_gradient_is_finite_for_silence_and_for_a_perfect_clip():
    noisy, speech = noisy_digits()
    cleaned = torch.stack([speech, 0 * speech, noisy, 0 * speech]).requires_grad_()
    pesq_loss(cleaned, torch.stack([speech, speech, 0 * speech, 0 * speech])).sum().backward()
    assert cleaned.grad.isfinite().all()
