"""The test mixtures."""

import pytest
import torch

from torch_robust.data import Utterance, add_noise
from torch_robust.data.mixing import excerpt, handset
from torch_robust.data.noises import seeded
from torch_robust.evaluation.conditions import Condition, NoiseSet


def tone(samples, frequency):
    time = torch.arange(samples, dtype=torch.float64)
    return (0.1 * (frequency * time).sin() * (time / samples * 3.1416).sin() ** 8).float()


CHIRP = ((torch.arange(9000, dtype=torch.float64) ** 2 * 1e-4).sin() * torch.linspace(0.2, 1, 9000)).float()
TONES = {"a": tone(4000, 0.3), "b": tone(20000, 0.2), "c": tone(9000, 0.5)}
UTTERANCES = [Utterance(name, waveform, (), "") for name, waveform in TONES.items()]
# What the code behind the published figures gave, 700 samples before the end of each mixture.
PUBLISHED = [
    ({}, [-0.0311641, -0.0203474, 0.0250501, 0.0419102, -0.0235329, 0.0250501]),
    ({"handset": True}, [-0.0364665, -0.0274398, 0.0339615, 0.0433043, -0.0312505, 0.0339615]),
    ({"trim": "start", "gain_db": -20}, [0.0016765, -0.003359, -0.003819, 0.0037105, 0.0015304, 0.0039853]),
    ({"trim": "both"}, [-0.0858006, 0.0135086, 0.0381874, -0.0810116, 0.0442482, -0.0255502]),
]


@pytest.mark.parametrize(("distortion", "expected"), PUBLISHED)
def test_the_published_mixtures_stay_as_they_are(distortion, expected):
    mixed = Condition("A", "chirp", 5, CHIRP, NoiseSet([], **distortion), 2).mixed(UTTERANCES, 8000)
    assert [float(item.waveform[-700]) for item in mixed] == pytest.approx(expected, abs=2e-7)


@pytest.mark.parametrize("filtered", [False, True])
def test_a_batch_is_mixed_as_each_utterance_is_alone(filtered):
    mixed = Condition("A", "chirp", 0, CHIRP, NoiseSet([], filtered)).mixed(UTTERANCES, 8000)
    for item, (name, speech) in zip(mixed, TONES.items(), strict=True):
        sides = add_noise(speech, excerpt(CHIRP, len(speech), seeded(name, "chirp", 0)), 0, 8000), speech
        expected = [handset(side, 8000) if filtered else side for side in sides]
        torch.testing.assert_close([item.waveform, item.paired], expected, atol=1e-6, rtol=0)


def test_mixing_reads_nothing_back_from_the_device():
    mixed = Condition("A", "chirp", 0, CHIRP, NoiseSet([], handset=True)).mixed(UTTERANCES, 8000, "meta")
    assert [(item.waveform.is_meta, len(item.paired)) for item in mixed] == [(True, len(it)) for it in TONES.values()]
