"""Without gradients, long input is cleaned in blocks."""

import pytest
import torch

from tests.helpers import noisy_digits, snr_db
from torch_robust import RobustFrontEnd
from torch_robust.features import resynthesis
from torch_robust.frontends import spectral


def batch(rate, seconds):
    """The second recording ends just after a block does, and the third within the first."""
    noisy = noisy_digits(rate, 7.3)[0].repeat(3)[: round(seconds * rate)]
    return torch.stack([noisy, noisy.flip(0), noisy]), torch.tensor([len(noisy), 12 * rate + 70, rate])


def in_blocks_and_whole(front_end, call, waveform):
    """Also the longest input of the network while there were blocks."""
    seen = []
    hook = front_end.spectral.register_forward_pre_hook(lambda module, inputs: seen.append(inputs[0].shape[1]))
    blocks = call(waveform)
    hook.remove()
    return blocks, call(waveform.clone().requires_grad_()), max(seen) / 50


@pytest.mark.slow
@pytest.mark.parametrize(("name", "rate"), [("general", 11025), ("live", 8000)])
def test_the_waveform_is_that_of_the_whole(monkeypatch, name, rate):
    monkeypatch.setattr(spectral, "_BLOCK_SECONDS", 4)
    front_end = RobustFrontEnd.pretrained(8000, name=name)
    waveform, lengths = batch(rate, 17.1)
    blocks, whole, seconds = in_blocks_and_whole(
        front_end, lambda waveform: front_end.enhance(waveform, lengths, sample_rate=rate), waveform
    )
    assert seconds < 12.1 and whole.requires_grad and snr_db(blocks, whole.detach()) > 100


@pytest.mark.slow
@pytest.mark.parametrize("name", ["general", "live"])
def test_the_features_are_those_of_the_whole(monkeypatch, name):
    monkeypatch.setattr(spectral, "_BLOCK_SECONDS", 4)
    front_end = RobustFrontEnd.pretrained(8000, name=name)
    waveform, lengths = batch(8000, 21.3)
    blocks, whole, seconds = in_blocks_and_whole(
        front_end, lambda waveform: front_end.estimate(waveform, lengths), waveform
    )
    assert seconds < 18.2
    torch.testing.assert_close(tuple(blocks), tuple(part.detach() for part in whole), atol=1e-3, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["general-v2", "live-v2"])
@torch.no_grad()
def test_a_recurrence_loses_next_to_nothing_at_the_end_of_its_context(monkeypatch, name):
    front_end = RobustFrontEnd.pretrained(8000, name=name)
    waveform = batch(8000, 21.3)[0][:1]
    whole = front_end.enhance(waveform)
    monkeypatch.setattr(spectral, "_BLOCK_SECONDS", 4)
    blocks = front_end.enhance(waveform)
    assert not torch.equal(blocks, whole) and snr_db(blocks, whole) > 45


def test_a_gain_on_mel_bands_is_applied_as_to_the_whole(monkeypatch):
    monkeypatch.setattr(resynthesis, "_BLOCK_FRAMES", 37)
    front_end = RobustFrontEnd.pretrained(8000, name="small")
    waveform = noisy_digits(11025)[0][None]
    whole = front_end.enhance(waveform.clone().requires_grad_(), sample_rate=11025)
    assert snr_db(front_end.enhance(waveform, sample_rate=11025), whole.detach()) > 100
