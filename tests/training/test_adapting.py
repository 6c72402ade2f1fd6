import pytest
import soundfile
import torch
from torch.distributions import Normal, kl_divergence

from tests.helpers import TINY, noisy_digits, relative_error, snr_db, spectral, torchrun, write_manifest
from torch_robust import MelFrontEnd, RobustFrontEnd, adapt
from torch_robust.cli import main
from torch_robust.data import add_noise, demo
from torch_robust.data.noises import seeded
from torch_robust.frontends.spectral import SpectralFrontEnd
from torch_robust.mixtures import Estimate
from torch_robust.training import Schedule, schedule
from torch_robust.training.losses.perceptual import PerceptualLoss
from torch_robust.training.task import Run
from torch_robust.training.tasks.adaptation import place, recipe, task

RATE = 16000


def read(noise=None, recordings=None, speech=None, recognizer=None):
    return place.read_place([path and str(path) for path in (noise, recordings, speech)], recognizer, "cpu")


def experiment(given, output, *keys):
    paths = [f"adaptation.{name}={path}" for name, path in given.items()]
    return ["train", "experiment=adapt", *paths, "trainer.autocast=false", f"output_dir={output}", "device=cpu", *keys]


def whine(seconds, seed=0):
    time = torch.arange(int(seconds * RATE)) / RATE
    return 0.1 * (2 * torch.pi * 3000 * time).sin() + 0.003 * torch.randn(len(time), generator=seeded(seed))


def weights(front_end):
    return torch.nn.utils.parameters_to_vector(front_end.parameters())


def stored(folder):
    return weights(RobustFrontEnd.pretrained(folder=folder))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("place")
    torch.manual_seed(0)
    utterances = [item._replace(id=f"u{index}") for index, item in enumerate(demo(RATE).train[:10])]
    padded = [torch.nn.functional.pad(item.waveform, (RATE // 2, RATE // 2)) for item in utterances]
    noisy = [add_noise(speech, whine(9, seed)[: len(speech)], 10, RATE) for seed, speech in enumerate(padded)]
    write_manifest(folder / "clean", utterances)
    write_manifest(folder / "noisy", [u._replace(waveform=w) for u, w in zip(utterances, noisy, strict=True)])
    soundfile.write(folder / "noise.wav", whine(6), RATE)
    soundfile.write(folder / "short.wav", whine(1), RATE)
    soundfile.write(folder / "silent.wav", torch.full((5 * RATE,), 0.01), RATE)
    (folder / "empty").mkdir()
    for causal in (False, True):
        spectral(causal, RATE).save(folder / f"causal-{causal}")
    return folder


@pytest.fixture(autouse=True)
def spectral_loss_alone(monkeypatch):
    """In float32, so that the tests are quick, need no download and are the same on every CPU."""
    monkeypatch.setattr(recipe, "PERCEPTUAL_LOSS", None)
    monkeypatch.setattr(schedule, "has_bfloat16", lambda device: False)


@pytest.fixture
def given(files):
    return {"model": files / "causal-False", "noise": files / "noise.wav", "speech": files / "clean"}


@pytest.mark.slow
@pytest.mark.parametrize(("causal", "way"), [(False, "noise"), (True, "recordings")])
def test_a_model_learns_the_noise_and_opens_as_any_other(files, tmp_path, capsys, causal, way):
    start = files / f"causal-{causal}"
    source = files / ("noise.wav" if way == "noise" else "noisy")
    arguments = ["--model", start, f"--{way}", source, "--speech", files / "clean", "--steps", 12]
    assert main(["adapt", "--output", str(tmp_path), *map(str, arguments)]) == 0
    assert "is better" in capsys.readouterr().out

    _, speech = noisy_digits()
    noisy = add_noise(speech, whine(2, "unseen"), 0, RATE)[None]
    before, after = (RobustFrontEnd.pretrained(folder=folder) for folder in (start, tmp_path))
    assert snr_db(after.enhance(noisy)[0], speech) > snr_db(before.enhance(noisy)[0], speech)
    assert after.causal == causal and after.training_runs[-1]["improved"]


@pytest.mark.slow
def test_a_model_that_gets_worse_stops_early_and_keeps_its_first_weights(given, tmp_path, monkeypatch, capsys):
    loss = task.AdaptationTask.loss
    steps = []
    monkeypatch.setattr(task.AdaptationTask, "loss", lambda *batch: steps.append(1) or -loss(*batch))
    assert main(experiment(given, tmp_path, "adaptation.perceptual_loss=null", "trainer.checkpoint_every=1")) == 0
    result = RobustFrontEnd.pretrained(folder=tmp_path).training_runs[-1]
    assert len(steps) == 4 and not result["improved"] and result["after"]["loss"] > result["before"]["loss"]
    assert torch.equal(stored(tmp_path), stored(given["model"])) and "no better" in capsys.readouterr().out


@pytest.mark.slow
def test_an_interrupted_run_resumes_to_the_same_model(given, tmp_path, monkeypatch, capsys):
    batch = task.AdaptationTask.batch

    def interrupted(*arguments):
        if arguments[-1] == 5:
            raise KeyboardInterrupt
        return batch(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(task.AdaptationTask, "batch", interrupted)
        adapt(tmp_path / "a", steps=6, **given)
    assert not (tmp_path / "a/model.json").exists()
    resumed = adapt(tmp_path / "a", steps=6, **given)
    assert "Resuming from step 4" in capsys.readouterr().err and resumed.improved
    assert torch.equal(weights(resumed.front_end), weights(adapt(tmp_path / "b", steps=6, **given).front_end))


@pytest.mark.slow
def test_the_experiment_in_two_processes_gives_what_the_function_does(given, tmp_path):
    keys = "adaptation.perceptual_loss=null", "trainer.steps=6", "trainer.checkpoint_every=2"
    torchrun("-m", "torch_robust", *experiment(given, tmp_path / "two", *keys))
    alone = weights(adapt(tmp_path / "one", steps=6, **given).front_end)
    start = stored(given["model"])
    assert relative_error(stored(tmp_path / "two") - start, alone - start) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["whisper", "wav2vec2"])
def test_transcripts_train_through_a_recogniser_that_is_named_and_not_stored(files, tiny_recognizers, tmp_path, kind):
    recognizer = recipe.PretrainedRecognizer(tiny_recognizers[kind])
    front_end = RobustFrontEnd.pretrained(folder=files / "causal-False")
    transcribed = place._transcribed(files / "noisy/list.csv", recognizer)
    run = Run(Schedule(batch_size=8), tmp_path, "cpu", {})
    adapting = task.AdaptationTask(front_end, place.Place(None, transcribed), recognizer, None, run)
    _, utterances = batch = adapting.batch(0)
    assert len({len(item.waveform) for item in utterances}) == 2
    alone = [recognizer.loss(front_end.enhance(item.waveform[None]), [" ".join(item.words)]) for item in utterances]
    value = adapting.loss(*batch)
    value.backward()
    torch.testing.assert_close(value, task.RECOGNIZER_WEIGHT * torch.cat(alone).mean(), atol=0, rtol=1e-4)
    assert all(parameter.grad is not None for parameter in adapting.module.parameters())
    assert adapting.module is front_end.spectral

    if kind == "wav2vec2":
        given = {"model": files / "causal-False", "recordings": files / "noisy/list.csv", "speech": files / "clean"}
        result = adapt(tmp_path, recognizer=tiny_recognizers[kind], steps=1, **given)
        assert set(result.before) == {"loss", "snr", "wer"}
        assert result.front_end.training_runs[-1]["revision"] == recognizer.revision


@pytest.mark.slow
@pytest.mark.parametrize("bfloat16", [False, True])
def test_the_encoder_loss_changes_what_is_learnt(given, tiny_recognizers, tmp_path, monkeypatch, bfloat16):
    monkeypatch.setattr(schedule, "has_bfloat16", lambda device: bfloat16)
    without = adapt(tmp_path, steps=3, **given)
    monkeypatch.setattr(recipe, "PERCEPTUAL_LOSS", PerceptualLoss(str(tiny_recognizers["whisper"]), 100))
    result = adapt(tmp_path, steps=3, **given)  # In the same folder, whose checkpoint must not be resumed.
    assert result.improved and result.before["loss"] > without.before["loss"]
    assert not torch.equal(weights(result.front_end), weights(without.front_end))
    assert result.front_end.training_runs[-1]["trainer"]["autocast"] == bfloat16


def test_a_missing_encoder_is_a_warning_unless_the_user_chose_it(given, tmp_path, monkeypatch, capsys):
    pytest.importorskip("transformers")
    missing = PerceptualLoss(str(tmp_path), 100)
    assert main(experiment(given, tmp_path / "out", f"adaptation.perceptual_loss.recognizer={tmp_path}")) == 1
    assert "cannot load the recogniser" in capsys.readouterr().err
    monkeypatch.setattr(recipe, "PERCEPTUAL_LOSS", missing)
    adapt(tmp_path / "out", steps=1, **given)
    assert "adapting without the loss on Whisper's encoder" in capsys.readouterr().err


def test_the_pull_to_the_start_is_the_divergence_of_the_gaussians():
    start, now = (Estimate(torch.randn(2, 5, 3), 3 * torch.rand(2, 5, 3)) for _ in range(2))
    gaussians = [Normal(mean, (variance + task._VARIANCE_FLOOR).sqrt()) for mean, variance in (start, now)]
    torch.testing.assert_close(task.divergence(start, now), kl_divergence(*gaussians))


@pytest.mark.parametrize("seconds", [2, 19.9, 61])
def test_no_sample_is_both_trained_on_and_held_out(seconds):
    noise = torch.arange(int(seconds * RATE))
    mixing = place._mixing(noise.tensor_split(3), list(torch.arange(7)), 8000)
    assert torch.equal(torch.cat([mixing.noise, mixing.held_out_noise]).sort().values, noise)
    assert len(mixing.held_out_noise) / len(noise) == pytest.approx(0.2, abs=1e-3)
    assert sorted(mixing.speech + mixing.held_out_speech) == list(range(7)) and mixing.held_out_speech


def share_of_whine(noise):
    """The whine lies near 3 kHz, and speech mostly far below."""
    power = torch.fft.rfft(noise).abs().square()
    return power[(torch.fft.rfftfreq(len(noise), 1 / RATE) - 3000).abs() < 300].sum() / power.sum()


def test_the_noise_of_recordings_holds_none_of_their_speech(files):
    noise = read(recordings=files / "noisy", speech=files / "clean").mixing.noise
    assert len(noise) > 5 * RATE and share_of_whine(noise) > 0.97


def test_a_talker_in_a_part_of_the_noise_is_left_out(files, tmp_path, capsys):
    noise = whine(10)
    noise[4 * RATE : 6 * RATE] += 3 * noisy_digits()[1]
    soundfile.write(tmp_path / "noise.wav", noise, RATE, "FLOAT")
    kept = read(tmp_path / "noise.wav", speech=files / "clean").mixing.noise
    assert share_of_whine(kept) > 0.97 > share_of_whine(noise)
    assert "Leaving out 2 of the 10 s" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "noise or recordings must be given"),
        ("--noise short.wav", "1.0 s of noise; give at least 2 s"),
        ("--noise silent.wav", "is silent"),
        ("--noise clean", "nobody talking"),
        ("--noise noisy", "nobody talking"),
        ("--noise missing.wav", "the noise missing.wav cannot be found"),
        ("--noise empty", "holds no audio files"),
        ("--noise noise.wav --speech short.wav", "1.0 s of speech"),
        ("--noise noise.wav --model small", "no spectral front end"),
        ("--noise noise.wav --steps 0", "steps must be"),
        ("--noise noise.wav --recognizer openai/whisper-tiny", "recognizer needs recordings"),
        ("--recordings noisy/u0.wav", "hold under 2 s of noise"),
        ("--recordings silent.wav", "is silent"),
    ],
)
def test_bad_material_is_named_and_nothing_is_written(files, tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(files)
    assert main(["adapt", "--output", str(tmp_path / "out"), *arguments.split()]) == 1
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_transcripts_are_held_out_with_their_noise_and_unusable_ones_are_dropped(files, whisper, tmp_path, monkeypatch):
    rows = [f"a{index},{files}/noisy/u{index}.wav,one two" for index in range(8)]
    rows += [f"b2,{files}/noisy/u2.wav,one two", f"blank,{files}/noisy/u8.wav,"]
    rows += [f"long,{files}/noisy/u9.wav,{'one ' * 500}"]
    (tmp_path / "list.csv").write_text("\n".join(["id,path,text", *rows]))
    paused = []
    monkeypatch.setattr(place, "_noise_in_pauses", lambda sources, *_: paused.extend(sources) or [])
    train, held_out, _ = read(recordings=tmp_path / "list.csv", recognizer=whisper).transcribed
    assert [item.id for item in held_out] == ["b2", "a7"]
    assert {entry.path.stem for entry in train.entries} == {"u0", "u1", "u3", "u4", "u5", "u6"}
    assert {source.path.stem for source in paused} == {"u0", "u1", "u3", "u4", "u5", "u6", "u8", "u9"}

    with pytest.raises(ValueError, match="no manifest"):
        place._transcribed(files / "noisy", whisper)
    (tmp_path / "list.csv").write_text("\n".join(["id,path,text", *rows[-5:]]))
    with pytest.raises(ValueError, match="3 usable transcripts"):
        place._transcribed(tmp_path / "list.csv", whisper)


def test_telephone_audio_gets_telephone_speech_and_a_model_keeps_its_settings(files, tmp_path):
    soundfile.write(tmp_path / "noise.wav", 0.1 * torch.randn(3 * 8000), 8000)
    given = {"noise": str(tmp_path / "noise.wav"), "speech": str(files / "clean")}
    _, speech, passband = task.held_out_scenes(read(**given).mixing, "cpu")
    power = torch.fft.rfft(speech * torch.hann_window(speech.shape[1])).abs().square()
    assert not passband[:, 161:].any() and (power[:, 4 * 4200 :].sum(1) < 1e-5 * power.sum(1)).all()

    start = SpectralFrontEnd(MelFrontEnd(8000, bands=40), causal=False, **TINY)
    start.preset = MelFrontEnd.preset("kaldi", 8000)
    start.save(tmp_path / "start")
    adapt(tmp_path / "out", model=tmp_path / "start", steps=1, **given)
    loaded = RobustFrontEnd.pretrained(8000, folder=tmp_path / "out")
    assert loaded.front_end.bands == 40 and loaded.preset.settings() == start.preset.settings()


def test_silence_does_not_count_as_speech(tmp_path):
    speech = noisy_digits()[1]
    soundfile.write(tmp_path / "little.wav", torch.cat([speech, torch.zeros(12 * RATE)]), RATE)
    with pytest.raises(ValueError, match="s of speech; give at least"):
        place._speech(tmp_path / "little.wav")
    soundfile.write(tmp_path / "enough.wav", torch.cat([speech.repeat(3), torch.zeros(15 * RATE), speech]), RATE)
    assert all(piece.std() > 0.1 for piece in place._speech(tmp_path / "enough.wav"))


@pytest.mark.slow
def test_it_replaces_no_model_but_one_of_its_own(given, tmp_path):
    spectral(False, RATE).save(tmp_path / "other")
    for _ in range(2):
        adapt(tmp_path / "own", steps=1, **given)
    for output, model in ((tmp_path / "other", given["model"]), (tmp_path / "own", tmp_path / "own")):
        with pytest.raises(ValueError, match="would be lost"):
            adapt(output, steps=1, **given | {"model": model})
