"""Speech detection, whole and live. ``test_promises.py`` covers padding, gradients and devices."""

import functools
import pickle

import numpy as np
import pytest
import torch
from torch.nn.functional import pad

from tests.helpers import noisy_digits
from torch_robust import MelFrontEnd, RobustFrontEnd
from torch_robust.environment import SpectralSubtraction
from torch_robust.features.resampling import resampled
from torch_robust.frontends import speech_detector
from torch_robust.frontends.loading import PRETRAINED_NAMES
from torch_robust.streaming import LiveFilter

every = pytest.mark.parametrize("name", [*PRETRAINED_NAMES, "subtraction"])


@functools.cache
def front_end(name, rate=16000):
    if name == "subtraction":
        return RobustFrontEnd(MelFrontEnd(rate), SpectralSubtraction())
    return RobustFrontEnd.pretrained(rate, name=name)


def talk(rate=16000):
    """Speech in the middle two of six seconds, in white noise at 10 dB."""
    _, speech = noisy_digits(rate, 2.0)
    return (pad(speech, (2 * rate, 2 * rate)) + 0.3 * speech.std() * torch.randn(6 * rate))[None]


@every
@pytest.mark.parametrize("rate", [8000, 16000])
def test_speech_is_found_where_it_is(name, rate):
    (probability,), frames = front_end(name, rate).speech_probability(talk(rate)[:, :-7])
    assert frames.tolist() == [300] == [len(probability)]
    assert probability[110:190].mean() > 0.8 and torch.cat([probability[25:85], probability[225:]]).mean() < 0.1


@pytest.mark.parametrize("name", ["general-v2", "live-v2", "subtraction"])
def test_the_level_does_not_matter(name):
    module = front_end(name)
    waveform = talk()
    gains = torch.tensor([[1], [1e3], [1e-3]])
    usual, *others = module.speech_probability(gains * waveform).probability
    assert (torch.stack(others) - usual).abs().max() < 0.01
    # Beside digital silence, a front end's own output can depend on the level. The detector adds nothing to that.
    waveform[:, :15000] = waveform[:, 70000:] = 0
    usual, *others = module._detector(
        gains * module.enhance(waveform, dry=0), gains * waveform, torch.ones(3, 96000), 320
    )
    assert (torch.stack(others) - usual).abs().max() < 1e-4


@every
def test_silence_and_dither_hold_no_speech(name):
    dither = torch.rand(2, 64000).diff(dim=0).round() / 32768
    silent, dithered = front_end(name).speech_probability(torch.cat([0 * dither, dither])).probability
    assert silent.max() < 0.05 and dithered.mean() < 0.1


@every
def test_one_pass_gives_the_audio_and_the_probability(name):
    module = front_end(name)
    waveform = talk()[:, 24000:56000].repeat(2, 1)
    waveform[1, 15001:] = torch.nan
    lengths = torch.tensor([32000, 15001])
    passes = []
    with getattr(module, "spectral", module.cleaner).register_forward_hook(lambda *_: passes.append(1)):
        cleaned, probability, frames = module.enhance_and_detect(waveform, lengths, dry=0.3)
    assert len(passes) == 1 and frames.tolist() == [100, 47]
    torch.testing.assert_close(cleaned, module.enhance(waveform, lengths, dry=0.3))
    assert torch.equal(probability, module.speech_probability(waveform, lengths).probability)


@pytest.mark.parametrize("name", ["general-v2", "live-v2", "subtraction"])
@pytest.mark.parametrize(("samples", "frames"), [(0, 0), (1, 1), (320, 1), (321, 2)])
def test_the_shortest_input_has_an_answer(name, samples, frames):
    probability, lengths = front_end(name).speech_probability(0.1 * torch.randn(1, samples))
    assert lengths.tolist() == [frames] and probability.shape == (1, max(frames, 1)) and probability.isfinite().all()


@pytest.mark.parametrize("name", ["general-v2", "live-v2"])
def test_blocks_give_what_the_whole_does(name, monkeypatch):
    monkeypatch.setattr(speech_detector, "_BLOCK_FRAMES", 20)
    waveform = talk()
    whole = front_end(name).speech_probability(waveform.clone().requires_grad_()).probability
    torch.testing.assert_close(front_end(name).speech_probability(waveform).probability, whole, atol=1e-4, rtol=0)


def test_the_gradient_is_that_of_finite_differences():
    module = RobustFrontEnd.pretrained(8000).double()
    waveform = talk(8000)[:, 14000:20000].double().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: module.speech_probability(x).probability, waveform, eps=1e-8, fast_mode=True
    )


@pytest.mark.parametrize("name", ["general-v2", "live-v2", "small"])
def test_no_model_stores_the_detector_and_an_old_pickle_gets_its_own(name):
    module = RobustFrontEnd.pretrained(name=name)
    waveform = talk()[:, 24000:40000]
    expected = module.speech_probability(waveform).probability
    keys = module.state_dict().keys()
    del module._detector
    assert module.state_dict().keys() == keys
    assert torch.equal(pickle.loads(pickle.dumps(module)).speech_probability(waveform).probability, expected)


def test_a_live_filter_gives_the_highest_probability_in_the_last_chunk():
    module = front_end("live-v2")
    waveform = resampled(talk(), 16000, 48000)
    cleaned = module.enhance(waveform, dry=0, sample_rate=48000)
    (expected,) = module._detector(cleaned, waveform, torch.ones_like(waveform), 960).numpy()
    (at_own_rate,) = module.speech_probability(resampled(waveform, 48000, 16000)).probability.numpy()
    assert np.abs(expected - at_own_rate).mean() < 0.01
    samples = waveform[0].numpy()
    live = LiveFilter(48000)
    assert live.speech_probability == 0

    def after_each(chunks):
        live.reset()
        found = []
        for chunk in np.split(samples, chunks):
            live.process(chunk)
            found.append(live.speech_probability)
        return np.array(found)

    by_hop = after_each(300)
    assert np.abs(by_hop[1:] - expected[:-1]).max() < 1e-3 and by_hop.max() > 0.9
    assert np.allclose(after_each(60), by_hop.reshape(60, 5).max(1))
    assert np.allclose(after_each(600)[1:], by_hop.repeat(2)[:-1])
    live.flush()
    assert live.speech_probability == 0
