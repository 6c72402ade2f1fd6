import math

import pytest
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_robust.data import Utterance, add_noise, an4, an4_digits, corpora, demo, digits
from torch_robust.data.corpora import DIGITS, words_of
from torch_robust.data.mixing import handset, pauses_of
from torch_robust.data.noises import SYNTHETIC, load_noises, seeded, varied_noise


@given(st.floats(-10, 40), st.integers(0, 30))
def test_pauses_do_not_change_the_snr(snr, pause):
    speech = torch.cat([torch.zeros(80 * pause), torch.full((800,), 0.1)])
    noise = add_noise(speech, torch.randn(len(speech)), snr, 8000) - speech
    assert 10 * math.log10(0.01 / noise.square().mean()) == pytest.approx(snr, abs=0.01)


@pytest.mark.parametrize(("hertz", "decibels"), [(300, -8.2), (1000, 0), (2000, 2.5), (3400, 2.3)])
def test_the_handset_response(hertz, decibels):
    tone = torch.sin(2 * math.pi * hertz / 8000 * torch.arange(8000))
    assert 20 * math.log10(handset(tone, 8000).std() / tone.std()) == pytest.approx(decibels, abs=0.15)


def test_synthetic_noise_is_seeded_and_differs_between_training_and_test():
    first, again, other = (load_noises(list(SYNTHETIC), 8000, purpose) for purpose in ("train", "train", "test"))
    assert all(torch.equal(first[name], again[name]) and not torch.equal(first[name], other[name]) for name in first)
    for seed in range(30):
        assert 0.3 < varied_noise([first["pink"]], 4000, 8000, seeded(seed)).square().mean() < 4


def test_the_demo_repeats_and_its_parts_share_nothing():
    corpus, again = demo(8000), demo(8000)
    assert all(torch.equal(a.waveform, b.waveform) for a, b in zip(corpus.test, again.test, strict=True))
    assert len({item.id for part in corpus for item in part}) == sum(map(len, corpus))


def test_digits_use_each_take_once(recordings):
    corpus = digits(8000)
    assert [sum(len(item.words) for item in part) for part in corpus] == [2400, 300, 300]
    assert {len(item.words) for item in corpus.test} == {1, 2, 3, 4, 5}
    assert 20 * math.log10(corpus.test[0].waveform[:2400].std() / 0.05) == pytest.approx(-45, abs=0.5)


def test_an4_speakers_are_apart(recordings):
    corpus = an4(16000)
    speakers = [{item.speaker for item in part} for part in corpus]
    assert len(corpus.test) == 130 and sum(map(len, speakers)) == len(set.union(*speakers)) == 84


def test_an4_digits_are_digits_of_other_speakers(recordings):
    train, dev, test = an4_digits(8000)
    assert not train and set(words_of(dev + test)) == set(DIGITS)
    assert len(words_of(test)) == 612 and not {item.speaker for item in dev} & {item.speaker for item in test}


def test_pauses_are_found_and_laid_under_half_of_the_training_strings(tmp_path):
    speech = torch.cat([torch.randn(8000), torch.full((8000,), 0.01), torch.randn(8000)])
    assert torch.equal(pauses_of(speech, 8000), torch.full((6400,), 0.01))
    speech[8000:16000] = 0.01 * torch.randn(8000)
    soundfile.write(tmp_path / "a.wav", speech, 8000, "FLOAT")
    strings = [Utterance(str(index), torch.zeros(9000), (), "") for index in range(4)]
    levels = [float(string.waveform.std()) for string in corpora._over_pauses(strings, tmp_path, 8000, 0)]
    assert levels == pytest.approx([0, 0.01 * corpora.ACTIVE_RMS] * 2, rel=0.1)
    soundfile.write(tmp_path / "a.wav", speech[:8000], 8000, "FLOAT")
    with pytest.raises(ValueError, match="no speech with pauses"):
        corpora._over_pauses(strings, tmp_path, 8000, 0)
