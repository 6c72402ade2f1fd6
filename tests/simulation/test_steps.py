"""Each step against an independent measure."""

import numpy as np
import pytest
import scipy.signal
import soxr
import torch
from torch.testing import assert_close

from tests.helpers import noisy_digits, snr_db
from torch_robust.data.mixing import active_power
from torch_robust.simulation import (
    AddNoise,
    Attenuate,
    ChangeSpeed,
    Channel,
    Clip,
    Drift,
    Gain,
    Quantize,
    Reverberate,
    Simulator,
)

RATE = 16000


def impulses(count, samples, at=0):
    return torch.eye(1, samples).roll(at, 1).repeat(count, 1)


def measured_snr(speech, noise):
    return 10 * np.log10(active_power(speech, RATE) / float(noise.square().mean()))


@pytest.mark.parametrize("layers", [1, 5])
def test_the_snr_is_that_of_the_active_speech_within_each_length(layers):
    speech = noisy_digits(seconds=3)[1].repeat(4, 1) * torch.tensor([[1], [0.01], [3], [1]])
    lengths = torch.tensor([48000, 20001, 9000, 5077])
    noisy, target, _ = AddNoise(["pink", torch.randn(700)], snr_db=7, layers=layers)(speech, lengths)
    for mixed, clean, given, length in zip(noisy, target, speech, lengths, strict=True):
        assert torch.equal(clean[:length], given[:length])
        assert measured_snr(clean[:length], (mixed - clean)[:length]) == pytest.approx(7, abs=0.01)


def test_a_noise_that_is_mostly_zeros_still_gives_its_snr():
    noise = torch.cat([torch.zeros(5 * RATE), torch.randn(800), torch.zeros(5 * RATE), torch.randn(800)])
    added = AddNoise([noise], snr_db=20)(torch.ones(100, 9000), seed=0).noisy - 1
    assert_close(added.square().mean(1), torch.full((100,), 0.01))


def test_each_layer_goes_through_the_steps_with_draws_of_its_own():
    step = AddNoise(
        [torch.ones(99)],
        layers=(1, 3),
        through=Attenuate(start_seconds=(0.1, 9), seconds=1e-3, gain_db=-200, fade_seconds=1e-3),
        snr_db=0,
    )
    noise = step(torch.ones(60, 10 * RATE), seed=0).noisy - 1
    kept = noise / noise[:, :1]
    dips = ((kept[:, 1:] < 0.9) & (kept[:, :-1] >= 0.9)).sum(1)
    assert set(dips.tolist()) == {1, 2, 3}
    assert_close(kept.amin(1), 1 - 1 / dips, atol=1e-3, rtol=0)


def test_every_snr_is_set_against_the_reverberant_speech_alone():
    speech = noisy_digits(seconds=3)[1][None]
    steps = [Reverberate(drr_db=-5), AddNoise("white", snr_db=0), AddNoise("brown", snr_db=10)]
    room, once, twice = (Simulator(*steps[:count])(speech, seed=1).noisy[0] for count in (1, 2, 3))
    assert measured_snr(room, once - room) == pytest.approx(0, abs=0.01)
    assert measured_snr(room, twice - once) == pytest.approx(10, abs=0.01)


def test_noise_is_a_looping_stretch_of_one_recording_from_anywhere():
    ramps = [torch.arange(1.0, 101), -torch.arange(1.0, 1001)]
    noises = AddNoise(ramps, snr_db=-40)(torch.ones(200, 1500), seed=0).noisy - 1
    starts = set()
    for noise in noises:
        ramp = ramps[int(noise[0] < 0)]
        noise = noise * (len(ramp) / noise.abs().max())
        start = round(abs(float(noise[0]))) - 1
        assert_close(noise, ramp[(start + torch.arange(1500)) % len(ramp)], atol=1e-2, rtol=0)
        starts.add((len(ramp), 4 * start // len(ramp)))
    assert len(starts) == 8


@pytest.mark.parametrize("rate", [8000, 48000])
@pytest.mark.parametrize(("rt60", "drr"), [(0.25, 6), (0.9, -8)])
def test_a_simulated_room_has_its_rt60_and_drr(rate, rt60, drr):
    responses = Reverberate(rt60=rt60, drr_db=drr, sample_rate=rate)(impulses(4, rate), seed=0).noisy.double().numpy()
    for response in responses:
        tail = response[1:] ** 2
        decay = 10 * np.log10(tail[::-1].cumsum()[::-1] / tail.sum())  # Schroeder's backward integral.
        (inside,) = np.nonzero((decay < -5) & (decay > -35))
        assert -60 / np.polyfit(inside / rate, decay[inside], 1)[0] == pytest.approx(rt60, rel=0.1)
        assert 10 * np.log10(response[0] ** 2 / tail.sum()) == pytest.approx(drr, abs=0.01)
        assert (response**2).sum() == pytest.approx(1, abs=1e-4)


def test_a_measured_room_is_a_convolution_from_its_direct_sound():
    response = 0.05 * torch.randn(6000) * 0.9995 ** torch.arange(6000)
    response[0] = 1
    response /= response.norm()
    speech = torch.randn(2, 9000)
    noisy, target, _ = Reverberate([torch.cat([torch.zeros(333), 5 * response])])(speech)
    fading = 10 ** (-3 * (np.arange(6000) / RATE - 0.02).clip(0) / 0.2)
    for found, taps in ((noisy, response.numpy()), (target, response.numpy() * fading)):
        assert np.abs(found.numpy() - scipy.signal.lfilter(taps, 1, speech.numpy())).max() < 1e-4


def test_a_measured_room_can_be_given_another_drr():
    response = 0.05 * torch.randn(3000) * 0.999 ** torch.arange(3000)
    response[0] = 1
    (found,) = Reverberate([response], drr_db=-7)(impulses(1, 3000)).noisy
    assert snr_db(found[48:] / found[48:].norm(), response[48:] / response[48:].norm()) > 80
    assert float(20 * (found[0] / found[1:].norm()).log10()) == pytest.approx(-7, abs=0.01)


def test_nothing_passes_a_cutoff():
    (found,) = Channel(low_hz=0, cutoff_hz=4000, tilt_db=0, ripple_db=0)(impulses(1, RATE, at=RATE // 2)).noisy
    gains = torch.fft.rfft(found).abs()
    assert (gains[:3600] - 1).abs().max() < 1e-3 and gains[4050:].max() < 1e-4


def test_a_drift_has_its_deviation_and_its_pace():
    noisy, target, _ = Drift(depth_db=4, hertz=(2, 5))(torch.ones(40, 4 * RATE), seed=0)
    decibels = 20 * noisy.log10()
    assert torch.equal(noisy, target) and float(decibels.std()) == pytest.approx(4, rel=0.05)
    hertz, power = scipy.signal.periodogram(decibels.numpy(), RATE, "hann")
    assert power[:, (hertz >= 1.5) & (hertz <= 5.5)].sum() > 0.999 * power.sum()


def test_a_stretch_is_lowered_between_two_fades():
    noisy, target, _ = Attenuate(start_seconds=0.2, seconds=0.3, gain_db=-20, fade_seconds=0.1)(torch.ones(1, RATE))
    expected = np.interp(np.arange(RATE) / RATE, [0.1, 0.2, 0.5, 0.6], [1, 0.1, 0.1, 1])
    assert torch.equal(noisy, target) and np.abs(noisy[0].numpy() - expected).max() < 1e-5


def test_a_channel_has_the_butterworth_edges_and_its_tilt_without_delay():
    channel = Channel(low_hz=300, high_hz=3400, tilt_db=3, ripple_db=0)
    noisy, target, _ = channel(impulses(1, RATE + 1, at=RATE // 2))
    assert torch.equal(noisy, target)
    assert_close(noisy, noisy.flip(1), atol=1e-6, rtol=0)
    hertz = np.array([100, 300, 1000, 3400, 7000])
    expected = 3 * np.log2(hertz / 1000)
    for edge, kind in ((300, "highpass"), (3400, "lowpass")):
        expected += 20 * np.log10(abs(scipy.signal.freqs(*scipy.signal.butter(4, edge, kind, analog=True), hertz)[1]))
    found = 20 * np.log10(abs(scipy.signal.freqz(noisy[0].numpy(), worN=hertz, fs=RATE)[1]))
    assert found == pytest.approx(expected, abs=0.1)


def test_the_ripple_has_its_deviation():
    responses = Channel(low_hz=0, tilt_db=0, ripple_db=4)(impulses(300, 4096, at=2048), seed=0).noisy
    assert float(20 * torch.fft.rfft(responses).abs().log10().std()) == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_speed_is_resampling(factor):
    speech = noisy_digits()[1]
    noisy, target, lengths = ChangeSpeed(factors=[factor])(speech[None])
    expected = torch.from_numpy(soxr.resample(speech.numpy(), factor * RATE, RATE))
    assert lengths.tolist() == [len(expected)] and torch.equal(noisy, target)
    assert snr_db(noisy[0, : len(expected)], expected) > 50


def test_only_the_noisy_side_is_clipped_and_rounded():
    speech = torch.rand(50, 4000) - 0.5
    noisy, target, _ = Simulator(Gain(gain_db=6.0206), Clip(depth_db=6.0206), Quantize(bits=(4, 6)))(speech, seed=0)
    assert_close(target, 2 * speech)
    assert noisy.abs().amax(1).tolist() == 50 * [0.5]
    assert {len(row.unique()) for row in noisy} == {9, 17, 33}


def test_gradients_are_those_of_the_scene():
    steps = ChangeSpeed(factors=[1.25]), Reverberate(rt60=0.02), AddNoise("pink"), Channel(), Gain(), Clip()
    simulator = Simulator(*steps, sample_rate=1000)
    speech = torch.randn(2, 60, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: simulator(x, torch.tensor([60, 41]), seed=0)[:2], speech, fast_mode=True)
