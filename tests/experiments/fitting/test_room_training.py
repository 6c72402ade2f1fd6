"""Scenes in rooms, and the recipes of ``general-v2`` and ``live-v2``."""

import numpy as np
import onnxruntime
import pytest
import torch

from tests.helpers import noisy_digits, snr_db
from torch_robust import RobustFrontEnd
from torch_robust.cli import main
from torch_robust.data import rooms
from torch_robust.data.noises import seeded
from torch_robust.experiments.feeding import room_scenes
from torch_robust.training import scenes
from torch_robust.training.sounds import singing as voices
from torch_robust.training.sounds.noises import narrowband_noise
from torch_robust.training.sounds.pool import Sounds


@pytest.fixture
def sounds():
    speech = noisy_digits(seconds=6)[1]
    noises = [torch.randn(30000)]
    tails = [room_scenes.diffuse_tail(seeded(index)) for index in range(3)]
    return Sounds([[speech / speech.std()]], [1.0], *5 * [noises], tails, [speech / speech.std()])


@pytest.fixture
def train(sounds, monkeypatch, tmp_path):
    monkeypatch.setattr(room_scenes, "training_sounds", lambda: sounds)
    monkeypatch.setattr(room_scenes, "dev_scenes", lambda: [room_scenes.scene(sounds, seeded(n)) for n in range(2)])
    monkeypatch.setattr(scenes, "calibration_scenes", room_scenes.dev_scenes)
    tiny = [f"pretraining.architecture.{size}" for size in ("channels=4", "width=4", "stages=1", "depth=1")]
    quick = "device=cpu", "trainer.batch_size=2", "trainer.autocast=false", "pretraining.compile=false"

    def train(folder, *overrides):
        assert (
            main(["train", *tiny, *quick, "pretraining.feature_steps=0", f"output_dir={tmp_path / folder}", *overrides])
            == 0
        )
        return RobustFrontEnd.pretrained(folder=tmp_path / folder)

    return train


def test_reverberation_is_a_convolution_whose_early_part_keeps_20_ms():
    speech, response = torch.randn(3000), torch.randn(6000)
    expected = np.convolve(speech, response)[:3000]
    np.testing.assert_allclose(rooms.reverberant(speech, response), expected, atol=1e-3)
    early = rooms.early_part(response)
    assert torch.equal(early[:320], response[:320])
    assert float(early[3520] / response[3520]) == pytest.approx(1e-3, rel=1e-3)


def test_a_simulated_room_has_about_the_rt60_that_was_asked_for():
    pyroomacoustics = pytest.importorskip("pyroomacoustics")
    response = rooms.simulated_room(0.4, (1.5, 3), seeded("test"), most_reflections=100)
    assert 0.3 < pyroomacoustics.experimental.measure_rt60(response.numpy(), 16000, decay_db=30) < 0.65


def test_scenes_are_repeatable_and_some_must_pass_unchanged_or_be_silenced(sounds):
    scenes = [room_scenes.scene(sounds, seeded(index)) for index in range(100)]
    assert torch.equal(scenes[7].noisy, room_scenes.scene(sounds, seeded(7)).noisy)
    assert all(scene.noisy.isfinite().all() and scene.noisy.any() for scene in scenes)
    assert 1 <= sum(not scene.speech.any() for scene in scenes) <= 9
    assert 2 <= sum(torch.equal(scene.noisy, scene.speech) for scene in scenes) <= 22


def test_narrowband_noise_leaves_most_of_the_spectrum_clean_and_lies_anywhere_in_it():
    noises = torch.stack([narrowband_noise(seeded(index)) for index in range(100)])
    torch.testing.assert_close(noises.square().mean(1), torch.ones(100), atol=1e-3, rtol=0)
    kilohertz = torch.fft.rfft(noises)[:, 1:].abs().square().unflatten(1, (8, -1)).sum(2)
    assert len(kilohertz.argmax(1).unique()) == 8
    assert (kilohertz.median(1).values / kilohertz.amax(1)).median() < 1e-4


def test_some_sung_voices_hold_one_level_throughout_and_others_follow_the_speech():
    speech = noisy_digits(seconds=6)[1]
    songs = torch.stack([voices.sung(speech, seeded(index)) for index in range(12)])
    decibels = 10 * songs.unflatten(1, (20, -1)).var(2).log10()
    spreads = decibels.std(1)
    assert spreads.min() < 2 and spreads.max() > 8


@pytest.mark.slow
def test_a_run_that_is_made_longer_equals_one_that_was_long_from_the_start(train):
    held = "experiment=general-v2", "pretraining.perceptual_loss=null", "trainer.decay_steps=1"
    short = train("extended", *held, "trainer.steps=3").state_dict()
    extended = train("extended", *held, "trainer.steps=6").state_dict()
    whole = train("whole", *held, "trainer.steps=6").state_dict()
    torch.testing.assert_close(extended, whole, atol=0, rtol=0)
    assert any(not torch.equal(short[name], whole[name]) for name in whole)


@pytest.mark.slow
def test_the_perceptual_loss_starts_at_its_step_and_whisper_is_in_no_file(train, whisper, tmp_path):
    def weights(first_step, pesq_weight=15):
        keys = {"first_step": first_step, "pesq_weight": pesq_weight}
        overrides = [f"pretraining.perceptual_loss.{key}={value}" for key, value in keys.items()]
        module = train(f"{first_step}-{pesq_weight}", "experiment=live-v2", "trainer.steps=2", *overrides)
        return module.spectral.network.last.weight

    never = weights(9)
    late = weights(1)
    assert torch.equal(weights(2), never) and not torch.equal(late, never)
    assert not torch.equal(weights(1, pesq_weight=0), late)
    assert sum(file.stat().st_size for file in (tmp_path / "1-15").rglob("*")) < 2e6


@pytest.mark.slow
def test_a_recurrent_network_exports_for_any_length(train, tmp_path):
    module = train("run", "experiment=general-v2", "pretraining.perceptual_loss=null", "trainer.steps=1")
    assert main(["export", "--model", str(tmp_path / "run"), "--output", str(tmp_path / "a.onnx")]) == 0
    session = onnxruntime.InferenceSession(tmp_path / "a.onnx")
    for samples in (5000, 32000):
        noisy = noisy_digits()[0][None, :samples]
        cleaned, *_ = session.run(None, {"waveform": noisy.numpy()})
        assert snr_db(torch.from_numpy(cleaned), module.enhance(noisy)) > 60
