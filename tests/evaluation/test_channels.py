"""Calls against ordinary stereo."""

import pytest
import torch
from torch.nn.functional import pad

from tests.helpers import taking_turns
from torch_robust.evaluation.channels import muted, talkers

CPU = torch.device("cpu")
QUIET = torch.tensor([[1], [0.1]])


def delayed(waveform, samples):
    return pad(waveform, (samples, 0))[: len(waveform)]


def verdict(channels, noise=1e-3):
    return talkers((channels + noise * torch.randn_like(channels)).T.split(9001), CPU)


@pytest.mark.parametrize(("leak", "delay"), [(0, 0), (0.03, 0), (0.03, 6500)])
def test_a_call_is_taken_apart_and_only_its_crosstalk_is_muted(leak, delay):
    sides = taking_turns() * QUIET
    heard = sides + leak * sides.flip(0).roll(delay, 1)
    crosstalk = verdict(heard, 1e-5)
    for side, channel, frames in zip(sides, heard, crosstalk.values(), strict=True):
        left = torch.cat(list(muted(channel.split(7001), frames)))
        assert (left - side).square().sum() < 1e-4 * side.square().sum()


def test_a_quiet_talker_is_not_mixed_with_the_other_channels_noise():
    talker, _ = taking_turns()
    assert verdict(torch.stack([0.1 * torch.randn_like(talker), 0.1 * talker]), 1e-4).keys() == {0, 1}


@pytest.mark.parametrize(
    "other",
    [
        lambda both: both,
        lambda both: -both,
        lambda both: 0.1 * both,
        lambda both: 0.7 * delayed(both, 40),
        lambda both: 0.5 * both + 0.4 * delayed(both, 300) + 0.3 * delayed(both, 700),
        lambda both: both + 0.02 * torch.randn_like(both),
    ],
    ids=["equal", "inverted", "panned", "delayed", "echoes", "noisier"],
)
def test_ordinary_stereo_is_mixed(other):
    both = taking_turns().sum(0)
    assert verdict(torch.stack([both, other(both)])) == {}


@pytest.mark.parametrize("samples", [0, 1, 400])
def test_next_to_no_sound_is_mixed(samples):
    assert verdict(torch.zeros(2, samples)) == verdict(torch.zeros(2, samples), 0) == {}


@pytest.mark.parametrize(
    ("mixing", "expected"),
    [
        ([[1, 0], [1, 0], [0, 1], [0, 1]], {0, 2}),
        ([[1, 0], [0, 1], [1, 1]], {0, 1}),
        ([[1, 1], [1, 0], [0, 1]], {1, 2}),
    ],
)
def test_a_channel_that_repeats_others_is_left_out(mixing, expected):
    assert verdict(torch.tensor(mixing).float() @ (taking_turns() * QUIET), 1e-5).keys() == expected


def test_a_loud_tone_on_both_sides_mutes_no_talker():
    sides = pad(taking_turns() * 0.1, (0, 48000))
    sides[:, -40000:] = 0.5 * (torch.arange(40000) / 6).sin()
    assert not verdict(sides, 1e-5)[1][160:240].any()
