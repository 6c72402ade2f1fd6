"""Seeds, probabilities, the sources of recordings, and what is refused."""

import pickle

import pytest
import scipy.stats
import soundfile
import torch
from torch.testing import assert_close

from tests.helpers import on_cuda
from torch_robust.simulation import (
    AddNoise,
    Attenuate,
    ChangeSpeed,
    Channel,
    Clip,
    Drift,
    Gain,
    OneOf,
    Quantize,
    Reverberate,
    Simulator,
    library,
)


def everything():
    rooms = [torch.randn(size) * 0.99 ** torch.arange(size) for size in (90, 700)]
    line = Simulator(Channel(low_hz=300, high_hz=3400), Clip(), sample_rate=8000, probability=0.5)
    steps = ChangeSpeed(probability=0.7), Reverberate(probability=0.5), Reverberate(rooms, probability=0.5)
    through = Simulator(Channel(cutoff_hz=3000), Reverberate(rooms, drr_db=0, probability=0.5), sample_rate=8000)
    noise = AddNoise(["pink", "tones"], layers=(1, 3), through=through, probability=0.7)
    level = OneOf(Gain(), Drift(), Attenuate(start_seconds=(0, 0.2), seconds=0.1))
    return Simulator(*steps, noise, line, level, sample_rate=8000)


def tone(hertz, rate):
    return 0.5 * torch.sin(torch.arange(rate) * (2 * torch.pi * hertz / rate))


def pitches(step):
    noise = Simulator(step, sample_rate=8000)(torch.ones(30, 8000), seed=0).noisy - 1
    return set(torch.fft.rfft(noise).abs().argmax(1).tolist())


def test_an_item_with_its_own_seed_gets_the_same_scene_in_any_batch():
    simulator = everything()
    speech = torch.randn(16, 3000)
    lengths = torch.randint(200, 3001, (16,))
    together = simulator(speech, lengths, seed=torch.arange(16))
    assert len(together.lengths.sub(lengths).sign().unique()) == 3
    for item, length in enumerate(lengths):
        alone = simulator(speech[item, None, :length], seed=[item])
        assert alone.lengths == together.lengths[item]
        for padded, own in zip(together[:2], alone[:2], strict=True):
            assert_close(padded[item, : alone.lengths], own[0, : alone.lengths], atol=1e-4, rtol=0)
            assert not padded[item, alone.lengths :].any()


def test_a_seed_repeats_and_none_follows_torch():
    simulator = Simulator(Reverberate(), AddNoise("white"))
    speech = torch.randn(1, 500).repeat(2, 1)
    state = torch.get_rng_state()
    first, again, other = (simulator(speech, seed=seed).noisy for seed in (5, 5, 6))
    assert torch.equal(state, torch.get_rng_state()) and torch.equal(first, again)
    assert len(torch.cat([first, other]).unique(dim=0)) == 4
    unseeded = simulator(speech).noisy
    assert not torch.equal(simulator(speech).noisy, unseeded)
    torch.set_rng_state(state)
    assert torch.equal(pickle.loads(pickle.dumps(simulator))(speech).noisy, unseeded)


@pytest.mark.parametrize("seed", [0, list(range(4000))], ids=["one seed", "consecutive seeds"])
def test_parameters_are_uniform_and_independent_of_the_choice_and_of_other_steps(seed):
    steps = Gain(gain_db=(1, 11), probability=0.3), Gain(gain_db=(1, 11))
    first, both = (Simulator(*steps[:count])(torch.ones(4000, 20), seed=seed).noisy[:, 0] for count in (1, 2))
    chosen = first != 1
    assert float(chosen.float().mean()) == pytest.approx(0.3, abs=0.025)
    for gains in (first[chosen], both / first):
        assert scipy.stats.kstest(20 * gains.log10(), scipy.stats.uniform(1, 10).cdf).pvalue > 0.001
    assert abs(scipy.stats.spearmanr(first, both / first).statistic) < 0.05


def test_one_of_some_steps_and_one_of_some_intervals_are_drawn_by_their_shares():
    steps = Gain(gain_db=[(1, 2, 3), (5, 9, 1)], probability=0.8), Gain(gain_db=-3, probability=0.2)
    decibels = 20 * OneOf(*steps)(torch.ones(4000, 20), seed=0).noisy[:, 0].log10()
    counts = decibels.histogram(torch.tensor([-3.01, -2.99, 1, 1.5, 2, 5, 7, 9])).hist
    assert counts.sum() == 4000 and counts[1] == counts[4] == 0
    assert scipy.stats.chisquare(counts[counts > 0], [800, 1200, 1200, 400, 400]).pvalue > 0.001


def test_prepared_sets_are_drawn_by_their_shares_however_many_recordings_they_hold():
    sets = [torch.ones(9)], [-torch.ones(size) for size in (5, 50, 500)]
    noise = AddNoise(library.Library.prepared(sets, [3, 1], 16000), snr_db=0)(torch.ones(4000, 20), seed=0).noisy - 1
    assert float((noise[:, 0] > 0).float().mean()) == pytest.approx(0.75, abs=0.025)


def test_what_no_step_took_is_unchanged_and_shares_no_memory():
    speech = torch.randn(2, 100)
    noisy, target, _ = Simulator(Gain(probability=0))(speech)
    assert torch.equal(noisy, speech) and torch.equal(target, speech)
    assert len({speech.data_ptr(), noisy.data_ptr(), target.data_ptr()}) == 3


def test_noises_come_from_files_folders_manifests_and_tensors_at_any_rate(tmp_path):
    (tmp_path / "set/deep").mkdir(parents=True)
    soundfile.write(tmp_path / "set/a.wav", tone(500, 44100), 44100)
    soundfile.write(tmp_path / "set/deep/b.flac", torch.stack(2 * [tone(700, 8000)], 1), 8000)
    soundfile.write(tmp_path / "long.wav", torch.cat([tone(300, 16000), tone(900, 16000)]), 16000)
    (tmp_path / "list.csv").write_text("path,start,end\nlong.wav,1,2\n")
    assert pitches(AddNoise(tmp_path / "set")) == {500, 700}
    assert pitches(AddNoise([str(tmp_path / "set/a.wav"), tmp_path / "list.csv"])) == {500, 900}
    assert pitches(AddNoise(tone(1100, 8000))) == {1100}
    assert pitches(AddNoise(torch.stack([tone(200, 48000), tone(1300, 48000)]), sample_rate=48000)) == {200, 1300}


def test_a_room_is_the_first_channel_of_its_file(tmp_path):
    soundfile.write(tmp_path / "array.wav", [[0.8, 0], [0, 0.9], [0.6, 0]], 16000, "FLOAT")
    assert_close(Reverberate(tmp_path)(torch.eye(1, 3)).noisy, torch.tensor([[0.8, 0, 0.6]]))


@pytest.mark.parametrize("device", ["cpu", *on_cuda("cuda")])
def test_a_set_that_is_too_large_for_the_device_gives_the_same_scenes(device, monkeypatch):
    simulator = everything()
    speech = torch.randn(8, 2000)
    expected = simulator(speech, seed=0)
    monkeypatch.setattr(library, "_MOST_ON_DEVICE", 0)
    found = simulator.to(device)(speech.to(device), seed=0)
    assert simulator.steps[3].noises.by_rate[8000].samples.is_cpu
    assert_close(tuple(found), tuple(expected), atol=1e-4, rtol=0, check_device=False)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda folder: AddNoise(folder / "empty"), "empty: the folder holds no audio"),
        (lambda folder: AddNoise(folder / "none"), "none is no file or folder"),
        (lambda folder: AddNoise([]), "holds no recordings"),
        (lambda folder: Simulator(AddNoise(folder / "silent.wav")), "silent.wav is silent"),
        (lambda folder: Reverberate([torch.zeros(9)]), "responses is silent"),
        (lambda folder: AddNoise([torch.tensor([1, torch.nan])]), "NaN"),
        (lambda folder: AddNoise([torch.ones(2, 9)]), r"\(samples,\), got \(2, 9\)"),
        (lambda folder: AddNoise([torch.ones(9, dtype=torch.int16)]), "floating point"),
        (lambda folder: AddNoise(None), "paths or tensors"),
        (lambda folder: AddNoise("white", snr_db=(15, 0)), "snr_db must be .lowest, highest."),
        (lambda folder: AddNoise("white", snr_db=(0, 5, 10)), "snr_db must be a number or a pair"),
        (lambda folder: AddNoise("white", snr_db=[(0, 5, 1), (5, 9)]), "or several"),
        (lambda folder: AddNoise("white", snr_db=[(0, 5, 0)]), "each share of snr_db"),
        (lambda folder: AddNoise("white", through=Simulator(ChangeSpeed())), "cannot change the speed"),
        (lambda folder: OneOf(Gain(probability=0)), "above 0"),
        (lambda folder: AddNoise("white", probability=50), "probability"),
        (lambda folder: Reverberate(rt60=(0, 1)), "rt60 must be"),
        (lambda folder: Reverberate([torch.ones(1)], rt60=0.5), "for simulated rooms"),
        (lambda folder: Channel(low_hz=500, high_hz=300), "high_hz must be"),
        (lambda folder: Simulator(Channel(low_hz=4000), sample_rate=8000), "half the sample rate"),
        (lambda folder: Quantize(bits=7.5), "whole numbers"),
        (lambda folder: ChangeSpeed(factors=[]), "at least one"),
        (lambda folder: Simulator([Gain()]), "one by one"),
        (lambda folder: Simulator(Simulator(sample_rate=8000)), "one rate"),
        (lambda folder: Gain()(torch.ones(3, 9), seed=[1, 2]), "one for each of 3"),
        (lambda folder: Gain()(torch.ones(3, 9), seed=0.5), "whole number"),
        (lambda folder: Gain()(torch.full((1, 9), torch.inf)), "infinity"),
    ],
)
def test_bad_input_is_named(make, message, tmp_path):
    (tmp_path / "empty").mkdir()
    soundfile.write(tmp_path / "silent.wav", torch.zeros(99), 16000)
    with pytest.raises((ValueError, TypeError), match=message):
        make(tmp_path)
