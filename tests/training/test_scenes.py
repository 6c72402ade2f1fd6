"""The packaged simulations, and the sounds that they are made of."""

import numpy as np
import pytest
import soundfile
import torch

from benchmarks.held_out import reverberant
from tests.helpers import noisy_digits, snr_db
from torch_robust.data import demo, rooms
from torch_robust.data.noises import seeded
from torch_robust.experiments.config import compose
from torch_robust.simulation.composing import composed
from torch_robust.simulation.library import Library
from torch_robust.training.scenes import Compress, SceneSimulator, TrainingScenes
from torch_robust.training.sounds import recordings
from torch_robust.training.sounds.noises import narrowband
from torch_robust.training.sounds.pool import ROLES, Pool, Role
from torch_robust.training.sounds.sets import SoundSet, listed, split
from torch_robust.training.sounds.singing import sung
from torch_robust.training.tasks.ctc import spec_augment
from torch_robust.training.workers import Ahead

RATE = 16000


def scenes(simulation, items, turn_steps=1000, workers=0):
    paths = {"speech": [noisy_digits(seconds=6)[1]], "noise": "white", "room": "diffuse"}
    lists = {name: listed(name, [SoundSet(paths[role.kind], clean_db=None)]) for name, role in ROLES.items()}
    nyquist = (8000, 8000, 1), (4000, 4000, 1)
    node = compose(["experiment=general", f"simulation={simulation}"]).simulation
    return TrainingScenes(Pool(lists, 0.02, 0, workers), turn_steps, node, nyquist, items, "cpu")


def many(simulation):
    make = scenes(simulation, range(20))
    return (torch.cat(parts) for parts in zip(*map(make, range(8)), strict=True))


def test_close_scenes_are_varied_and_aligned():
    noisy, target, passband = many("close")
    snrs = torch.tensor([snr_db(*pair) for pair in zip(noisy, target, strict=True)])
    assert noisy.isfinite().all() and snrs.quantile(0.1) < 0 < 15 < snrs.quantile(0.95)
    assert target.std(1).max() > 10 * target.std(1).min()
    assert ((noisy * target).sum(1) / target.square().sum(1) > 0.5).all()
    assert passband[:, :140].eq(1).all() and set(passband[:, 161:].flatten().tolist()) == {0, 1}
    assert len(passband.unique(dim=0)) == 3  # Whole, cut off, and rolled off.


def test_of_the_room_scenes_some_must_pass_unchanged_and_some_be_silenced():
    noisy, target, _ = many("rooms")
    assert noisy.isfinite().all() and noisy.any(1).all()
    assert 1 <= target.any(1).logical_not().sum() <= 9
    assert 6 <= (noisy == target).all(1).sum() <= 28


def talk(*path):
    """Scenes of one step of talk.yaml, in rooms that add nothing. The speech is at 500 Hz, and music at 1,500."""
    node = compose(["experiment=live-v3"]).simulation["noisy"]
    for key in path:
        node = node[key]
    phases = 2 * torch.pi * torch.arange(RATE, dtype=torch.float64) / RATE
    sounds = {"speech": (500 * phases).sin().float(), "music": (1500 * phases).sin().float()}
    sounds |= {"noises": torch.randn(RATE), "whines": torch.randn(RATE), "rooms": torch.eye(17)[16]}
    libraries = {name: Library.prepared([[sound]], [1], RATE) for name, sound in sounds.items()}
    return SceneSimulator(node | {"probability": 1}, libraries, 8000, "cpu")(list(range(100)))


def decibels(waveforms, start, end):
    return 10 * waveforms[:, int(start * RATE) : int(end * RATE)].var(1).log10()


def test_talkers_take_turns_at_levels_far_apart_and_both_are_the_target():
    noisy, target, _ = talk("kind", "turns", "talkers")
    torch.testing.assert_close(noisy, target, atol=1e-4, rtol=0)
    answers = decibels(target, 2.7, 3.9) - decibels(target, 0.1, 1.1)
    assert -30 < answers.min() < -17 and 15 < answers.max() < 30 and answers.median() < 0
    gaps = target.unflatten(1, (-1, 800)).var(2).amin(1) < 1e-8
    assert 0.6 < gaps.float().mean() < 1


def test_a_television_is_never_heard_before_the_talker():
    _, target, _ = talk("kind", "television")
    assert decibels(target, 0.05, 0.25).min() > -30


def test_music_alone_is_to_be_silenced():
    noisy, target, _ = talk("kind", "music")
    spectra = torch.fft.rfft(noisy).abs()
    assert not target.any() and (spectra.argmax(1) == 4 * 1500).all()
    assert (spectra[:, 4 * 500] < 0.05 * spectra.amax(1)).all()


@pytest.mark.parametrize(("line", "lowest", "highest"), [("radio", 5, 25), ("call", 25, 45)])
def test_a_line_is_narrow_and_has_noise_of_its_own(line, lowest, highest):
    noisy, target, _ = talk("recording", "line", line)
    powers = torch.fft.rfft(noisy * torch.hann_window(4 * RATE)).abs().square()
    assert (powers[:, 4 * 4000 :].sum(1) < 1e-6 * powers.sum(1)).all()
    assert lowest < (decibels(target, 0, 4) - decibels(noisy - target, 0, 4)).median() < highest


def test_a_compressor_divides_a_step_in_level_by_its_ratio_and_leaves_silence_alone():
    tone = torch.arange(2.0 * RATE).sin() * torch.tensor([1, 0.25]).repeat_interleave(RATE)
    noisy, target, _ = Compress(ratio=3)(torch.stack([tone, 0 * tone]))
    assert float((decibels(noisy, 0.2, 0.8) - decibels(noisy, 1.2, 1.8))[0]) == pytest.approx(12 / 3, abs=0.3)
    assert torch.equal(noisy, target) and not noisy[1].any()


def test_a_scene_is_the_same_in_any_process_with_any_workers_and_after_any_step():
    whole = scenes("talk", range(4), turn_steps=8)
    expected = [whole(step) for step in (0, 9)]
    share = scenes("talk", [1, 3], turn_steps=8, workers=2)
    for step, batch in ((9, expected[1]), (0, expected[0])):
        torch.testing.assert_close(tuple(share(step)), tuple(part[1::2] for part in batch), atol=1e-4, rtol=0)


def tones(folder, hertz, seconds):
    folder.mkdir(exist_ok=True)
    for each in hertz:
        soundfile.write(folder / f"{each}.wav", 0.5 * np.sin(np.arange(seconds * 8000) * (np.pi * each / 4000)), 8000)
    return str(folder)


def pitches(library):
    samples, starts, _, _ = library.by_rate[RATE]
    return [int(torch.fft.rfft(samples[start : start + RATE]).abs().argmax()) for start in starts]


def test_a_turn_holds_its_hours_of_a_corpus_of_any_size_and_the_turns_reach_all_of_it(tmp_path):
    tones(tmp_path / "long", [3000], 600)
    sets = SoundSet(tones(tmp_path / "many", range(100, 2100, 100), 10), share=3), SoundSet(str(tmp_path / "lo*"))
    pool = Pool({"noises": listed("noises", sets)}, 80 / 3600, 0, roles={"noises": Role("noise", 1)})
    libraries = [pool.libraries(turn)["noises"] for turn in range(16)]
    for library in libraries:
        _, _, sizes, shares = library.by_rate[RATE]
        assert (sizes / RATE).round().tolist() == [*6 * [10], 20] and shares.tolist() == [*6 * [0.5], 1]
    assert set().union(*map(pitches, libraries)) == {*range(100, 2100, 100), 3000}


def test_a_small_set_comes_at_several_speeds(tmp_path):
    sets = listed("noises", [SoundSet(tones(tmp_path, [1000], 3))])
    found = pitches(
        Pool({"noises": sets}, 4, 0, roles={"noises": Role("noise", 1, (0.8, 1.25))}).libraries(0)["noises"]
    )
    assert 4 < len(set(found)) <= len(found) < 12 and 800 <= min(found) < 1000 < max(found) <= 1250


def test_many_recordings_keep_their_own_speed(tmp_path):
    sets = listed("noises", [SoundSet(tones(tmp_path, np.arange(1000, 1000.2, 0.01), 1))])
    found = pitches(Pool({"noises": sets}, 1, 0).libraries(0)["noises"])
    assert 0.2 < found.count(1000) / len(found) < 0.4


@pytest.mark.parametrize(("speed", "hertz"), [(0.9, 7900), (1.25, 6360), (1.0, 300)])
def test_a_change_of_speed_moves_a_tone_and_keeps_it_up_to_the_top_of_the_band(speed, hertz):
    tone = torch.sin(torch.arange(RATE, dtype=torch.float64) * (2 * torch.pi * hertz / RATE)).float()
    played = recordings.at_speed(tone, (speed, speed), seeded())
    expected = torch.sin(torch.arange(int(RATE / speed), dtype=torch.float64) * (2 * torch.pi * hertz * speed / RATE))
    assert len(played) == len(expected) and snr_db(played[2000:-2000], expected[2000:-2000].float()) > 30


def test_no_recording_of_a_large_set_is_both_trained_on_and_held_out(tmp_path):
    sets = SoundSet(tones(tmp_path, range(1, 42), 1)), SoundSet("white")
    (train, few), (dev, also) = split(listed("noises", sets))
    assert len(dev.sources) == 2 and sorted(train.sources + dev.sources) == listed("noises", sets)[0].sources
    assert few.sources == also.sources == ["white"]


def test_held_out_recordings_that_are_all_unusable_give_way_to_the_others(tmp_path):
    tones(tmp_path, range(100, 119), 1)
    soundfile.write(tmp_path / "silent.wav", torch.zeros(RATE), RATE)
    _, dev = split(listed("noises", [SoundSet(f"{tmp_path}/**/*.wav")]))
    assert [source.path.stem for source in dev[0].sources] == ["silent"]
    assert Pool({"noises": dev}, 0.01, 0).libraries(0)["noises"].by_rate[RATE].samples.any()


def test_damaged_silent_and_noisy_recordings_are_left_out_and_a_set_of_nothing_else_is_refused(tmp_path):
    noisy, clean = noisy_digits()
    (tmp_path / "damaged.flac").write_bytes(b"fLaC" + bytes(50))
    soundfile.write(tmp_path / "silent.wav", torch.zeros(RATE), RATE)
    soundfile.write(tmp_path / "noisy.wav", noisy, RATE)

    def speech():
        return Pool({"speech": listed("speech", [SoundSet(str(tmp_path))])}, 0.01, 0).libraries(0)["speech"]

    with (
        pytest.raises(ValueError, match=r"speech: all of .* is silent.*29 dB down"),
        pytest.warns(match="damaged.flac"),
    ):
        speech()
    (tmp_path / "damaged.flac").unlink()
    for index in range(9):
        soundfile.write(tmp_path / f"noisy-{index}.wav", noisy, RATE)
    soundfile.write(tmp_path / "clean.wav", torch.nn.functional.pad(clean, (4000, 4000)), RATE)
    with pytest.warns(match="speech: most of"):
        assert recordings.background_decibels(speech().by_rate[RATE].samples) > 40


@pytest.mark.parametrize("codec", recordings.CODECS)
def test_no_codec_shifts_the_signal(codec):
    speech = 7 * noisy_digits(seconds=4)[1]
    coded = recordings.through_codec(speech, codec)
    assert max(range(-3, 4), key=lambda shift: float(coded.roll(shift) @ speech)) == 0
    assert 3 < snr_db(coded, speech) < 60


def test_a_step_that_is_null_or_needs_a_null_value_is_left_out():
    level = {"_target_": "Gain", "gain_db": "$gain"}
    node = {"_target_": "Simulator", "a": level, "b": None, "c": {"_target_": "AddNoise", "noises": "$noises"}}
    noisy, _, _ = composed(node, {"gain": -20, "noises": None}, 8000)(torch.ones(1, 20))
    torch.testing.assert_close(noisy, torch.full((1, 20), 0.1))


def test_spec_augment_hides_stripes_within_each_utterance():
    lengths = torch.tensor([150, 450]).repeat(100)
    hidden = spec_augment(torch.zeros(200, 450, 40), lengths, list(range(200)))
    frames, bands = hidden.all(2), hidden.all(1)
    assert torch.equal(hidden, frames[:, :, None] | bands[:, None])
    assert not frames[::2].any() and frames.sum(1).max() in range(31, 41) and bands.sum(1).max() in (11, 12)
    assert frames[:, :20].any() and frames[:, -20:].any() and bands.any(0).all()
    assert torch.equal(spec_augment(torch.zeros(1, 150, 40), lengths[:1], [0])[0], hidden[0, :150])


def test_a_test_room_is_a_convolution():
    speech, response = torch.randn(3000), torch.randn(6000)
    np.testing.assert_allclose(reverberant(speech, response), np.convolve(speech, response)[:3000], atol=1e-3)


def test_a_simulated_room_has_about_the_rt60_that_was_asked_for():
    pyroomacoustics = pytest.importorskip("pyroomacoustics")
    response = rooms.simulated_room(0.4, (1.5, 3), seeded("test"), most_reflections=100)
    assert 0.3 < pyroomacoustics.experimental.measure_rt60(response.numpy(), 16000, decay_db=30) < 0.65


def test_narrowband_leaves_most_of_the_spectrum_clean_and_lies_anywhere_in_it():
    noises = torch.stack([narrowband(seeded(index)) for index in range(100)])
    torch.testing.assert_close(noises.square().mean(1), torch.ones(100), atol=1e-3, rtol=0)
    kilohertz = torch.fft.rfft(noises)[:, 1:].abs().square().unflatten(1, (8, -1)).sum(2)
    assert len(kilohertz.argmax(1).unique()) == 8
    assert (kilohertz.median(1).values / kilohertz.amax(1)).median() < 1e-4


def test_some_sung_voices_hold_one_level_throughout_and_others_follow_the_speech():
    speech = noisy_digits(seconds=6)[1]
    songs = torch.stack([sung([speech], seeded(index)) for index in range(12)])
    decibels = 10 * songs.unflatten(1, (20, -1)).var(2).log10()
    spreads = decibels.std(1)
    assert spreads.min() < 2 and spreads.max() > 8


def test_what_workers_send_holds_no_shared_memory():
    utterances = demo(8000).train[:3]
    sent = Ahead(lambda step: utterances[step:], 1)(1)
    assert [item.words for item in sent] == [item.words for item in utterances[1:]]
    assert torch.equal(sent[0].waveform, utterances[1].waveform) and not sent[0].waveform.is_shared()
