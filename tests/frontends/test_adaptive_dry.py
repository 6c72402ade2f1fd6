"""Observation adding that rises with the SNR."""

import numpy as np
import pytest
import torch

from tests.helpers import noisy_digits, snr_db
from torch_robust import RobustFrontEnd
from torch_robust.frontends.adaptive_dry import adaptively_mixed
from torch_robust.frontends.stream_state import StreamState


def adaptive(name):
    module = RobustFrontEnd.pretrained(name=name)
    module.spectral.adaptive_dry = True
    return module


@pytest.mark.parametrize("causal", [False, True])
def test_it_equals_explicit_weighted_sums(causal):
    hop = 8
    cleaned = torch.randn(300, hop).double()
    removed = torch.randn(300, hop).double() * torch.logspace(-2, 0, 300)[:, None]
    lags = np.subtract.outer(np.arange(300), np.arange(300))
    weights = 0.98 ** abs(lags) * ((lags >= 0) if causal else 1 + (lags == 0))
    pairs = (cleaned, removed), (cleaned.diff(), removed.diff())
    snr = np.minimum(*(weights @ (a**2).sum(1).numpy() / (weights @ (b**2).sum(1).numpy()) for a, b in pairs))
    dry = np.clip(0.1 * (snr / 10**1.5) ** 2, 0.1, 1)
    assert dry.min() == 0.1 and ((dry > 0.2) & (dry < 0.9)).any()
    found = adaptively_mixed(
        cleaned.view(1, -1), (cleaned + removed).view(1, -1), 0.1, hop, StreamState() if causal else None
    )
    assert np.allclose(found.view(300, hop), cleaned.numpy() + dry[:, None] * removed.numpy())


def test_quiet_speech_passes_unchanged_unless_dry_is_zero():
    quiet, speech = (waveform[None] for waveform in noisy_digits(snr=45))
    assert torch.equal(adaptively_mixed(speech, quiet, 0.1, 320, None), quiet)
    assert torch.equal(adaptively_mixed(speech, quiet, 0.0, 320, None), speech)


@pytest.mark.parametrize(("hertz", "level"), [(50, 0.5), (6000, 0.1)])
def test_neither_a_hum_nor_a_faint_whine_passes(hertz, level):
    speech = noisy_digits()[1][None]
    tone = level * speech.std() * (2 * torch.pi * hertz / 16000 * torch.arange(speech.shape[1])).sin()
    assert torch.allclose(adaptively_mixed(speech, speech + tone, 0.1, 320, None), speech + 0.1 * tone, atol=1e-6)


@torch.no_grad()
def test_steps_a_stored_copy_and_a_padded_batch_mix_alike(tmp_path):
    adaptive("live").save(tmp_path)
    module = RobustFrontEnd.pretrained(folder=tmp_path)
    waveform = noisy_digits(snr=28)[0][None]
    whole = adaptive("live").enhance(waveform)
    assert snr_db(whole, RobustFrontEnd.pretrained(name="live").enhance(waveform)) < 50
    state = module.initial_state()
    parts = []
    for chunk in waveform.split([320, 960, 320, 30400], 1):
        part, state = module.step(chunk, state)
        parts.append(part)
    assert snr_db(torch.cat(parts, 1)[:, 320:], whole[:, :-320]) > 80

    offline = adaptive("general")
    padded = offline.enhance(waveform, torch.tensor([20001]))
    assert snr_db(padded[:, :20001], offline.enhance(waveform[:, :20001])) > 80
    assert torch.equal(offline._mixed(offline.enhance(waveform, dry=0.0), waveform, 0.1), offline.enhance(waveform))


def test_the_gradient_is_finite_on_silence():
    waveform = torch.zeros(1, 2000, requires_grad=True)
    adaptive("general").enhance(waveform).sum().backward()
    assert waveform.grad.isfinite().all()


@pytest.mark.parametrize("name", ["general", "live"])
@pytest.mark.parametrize("samples", [0, 1, 319, 320, 639])
def test_a_recording_shorter_than_a_window_comes_back_as_it_is(name, samples):
    waveform = torch.randn(2, samples)
    assert torch.equal(adaptive(name).enhance(waveform), waveform)
