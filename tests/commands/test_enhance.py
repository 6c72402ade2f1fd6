import os
import shutil

import kaldiio
import numpy as np
import pytest
import soundfile
import torch

from tests.helpers import noisy_digits, snr_db
from tests.recordings import encode, sweep
from torch_robust import RobustFrontEnd
from torch_robust.cli import main
from torch_robust.commands.enhance import cleaning, writing
from torch_robust.experiments.model import Model
from torch_robust.frontends.loading import PRETRAINED_FOLDER, PRETRAINED_NAMES


def write(path, samples, rate=16000, subtype=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.asarray(samples), rate, subtype)
    return path


def read(path):
    return torch.from_numpy(soundfile.read(path, dtype="float32")[0])


def enhance(*arguments):
    return main(["enhance", "--device", "cpu", *map(str, arguments)])


def names(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())


@pytest.mark.parametrize("model", PRETRAINED_NAMES)
@pytest.mark.parametrize("rate", [8000, 11025, 16000, 44100])
def test_noise_is_removed_at_any_rate(tmp_path, rate, model):
    noisy, speech = noisy_digits(rate)
    assert enhance(write(tmp_path / "ü b.FLAC", noisy, rate), "--output", tmp_path / "out", "--model", model) == 0
    assert soundfile.info(tmp_path / "out/ü b.wav").samplerate == rate
    assert snr_db(read(tmp_path / "out/ü b.wav"), speech) > snr_db(noisy, speech) + 4


@pytest.mark.parametrize(("name", "options"), [("general-v2", []), ("small", ["--model", "small"])])
def test_files_in_a_batch_and_channels_in_a_file_are_cleaned_as_if_alone(tmp_path, name, options):
    noisy, speech = noisy_digits()
    write(tmp_path / "in/short.wav", noisy[:9000], subtype="FLOAT")
    write(tmp_path / "in/two.wav", torch.stack([noisy, speech], 1), subtype="FLOAT")
    assert enhance(tmp_path / "in", "--output", tmp_path / "out", "--features", "npy", "--plot", *options) == 0
    module = RobustFrontEnd.pretrained(name=name)
    assert snr_db(read(tmp_path / "out/short.wav"), module.enhance(noisy[None, :9000])[0]) > 60
    assert snr_db(read(tmp_path / "out/two.wav")[:, 1], module.enhance(speech[None])[0]) > 60
    expected = module.estimate(noisy[None])
    assert np.allclose(np.load(tmp_path / "out/two.mean.npy")[0], expected.mean[0], atol=1e-2)
    assert np.allclose(np.load(tmp_path / "out/two.variance.npy")[0], expected.variance[0], atol=1e-2)
    assert (tmp_path / "out/two.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("rate", [16000, 22050])
def test_blocks_of_a_long_file_join_without_a_seam(tmp_path, monkeypatch, rate):
    monkeypatch.setattr(cleaning, "_BLOCK_SECONDS", 2)
    noisy = noisy_digits(rate, 7.3)[0]
    path = write(tmp_path / "a b.wav", noisy, rate, "FLOAT")
    assert enhance(path, "--output", tmp_path / "out", "--model", "general", "--features", "ark") == 0
    whole = RobustFrontEnd.pretrained(name="general").enhance(noisy[None], sample_rate=rate)[0]
    assert (read(tmp_path / "out/a b.wav") - whole).abs().max() < 1e-5
    ((key, matrix),) = kaldiio.load_ark(str(tmp_path / "out/a b.mean.ark"))
    assert (key, matrix.shape) == ("a_b", (728, 40))


@pytest.mark.parametrize("name", ["general", "live"])
def test_a_file_cleaned_in_blocks_equals_the_whole(tmp_path, monkeypatch, name):
    monkeypatch.setattr(cleaning, "_BLOCK_SECONDS", 3)
    noisy = noisy_digits(8000, 13.1)[0]
    path = write(tmp_path / "a.wav", noisy, 8000, "FLOAT")
    assert enhance(path, "--output", tmp_path / "out", "--model", name, "--features", "npy") == 0
    module = RobustFrontEnd.pretrained(8000, name=name)
    assert snr_db(read(tmp_path / "out/a.wav"), module.enhance(noisy[None])[0]) > 80
    assert np.allclose(np.load(tmp_path / "out/a.mean.npy"), module(noisy[None]).log_mel[0], atol=0.1)


def test_a_model_is_a_folder_before_it_is_a_name(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    noisy = noisy_digits()[0]
    path = write(tmp_path / "a.wav", noisy, subtype="FLOAT")
    (tmp_path / "live").mkdir()
    shutil.copytree(PRETRAINED_FOLDER / "16000", "general")
    for model, meant in (("general", "small"), ("live", "live")):
        assert enhance(path, "--output", meant, "--model", model) == 0
        assert snr_db(read(f"{meant}/a.wav"), RobustFrontEnd.pretrained(name=meant).enhance(noisy[None])[0]) > 60
    assert enhance(path, "--output", "out", "--model", "large") == 1
    assert "small, general, live" in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_silent_short_and_overloud_files(tmp_path):
    files = {"empty": torch.zeros(0), "one": torch.tensor([0.5]), "silent": torch.zeros(9000)}
    for name, samples in (files | {"loud": 30 * noisy_digits()[0]}).items():
        write(tmp_path / f"in/{name}.wav", samples, subtype="FLOAT")
    assert enhance(tmp_path / "in", "--output", tmp_path / "out", "--features", "npy", "--plot") == 0
    for name, samples in files.items():
        torch.testing.assert_close(read(tmp_path / f"out/{name}.wav"), samples, atol=1e-4, rtol=0)
    assert int((read(tmp_path / "out/loud.wav").abs() > 0.9999).sum()) == 1


def test_bad_files_are_named_and_the_others_processed(tmp_path, capsys):
    write(tmp_path / "in/good.wav", torch.zeros(999))
    write(tmp_path / "in/slow.wav", torch.zeros(999), 100)
    write(tmp_path / "in/late nan.wav", torch.cat([torch.zeros(400_000), torch.tensor([torch.nan])]), subtype="FLOAT")
    (tmp_path / "in/text.mp3").write_text("hello")
    assert enhance(tmp_path / "in", tmp_path / "gone.wav", "--output", tmp_path / "out") == 1
    errors = capsys.readouterr().err
    assert all(part in errors for part in ("slow.wav: the sample rate", "nan.wav: it holds", "text.mp3", "gone.wav"))
    assert names(tmp_path / "out") == ["good.wav"]


def test_no_file_of_a_folder_is_passed_over_in_silence(tmp_path, capsys):
    write(tmp_path / "in/good.wav", torch.zeros(999))
    (tmp_path / "in/notes.txt").write_text("hello")
    assert enhance(tmp_path / "in", "--output", tmp_path / "out") == 0 and "notes.txt" in capsys.readouterr().err
    (tmp_path / "in/good.M4A").write_text("hello")
    assert enhance(tmp_path / "in", "--output", tmp_path / "other") == 1
    assert "good.M4A: cannot be read as audio" in capsys.readouterr().err
    assert names(tmp_path / "other") == ["good_wav.wav"]


def test_a_long_mp3_comes_through_as_a_plain_decode_gives_it(tmp_path):
    path = write(tmp_path / "a.mp3", sweep(8000, 65), 8000)
    assert enhance(path, "--output", tmp_path / "out", "--dry", 1, "--model", "small") == 0
    torch.testing.assert_close(read(tmp_path / "out/a.wav"), read(path), atol=1e-4, rtol=0)


def test_a_voice_memo_keeps_its_rate_length_and_channels(tmp_path):
    samples = np.stack([sweep(44100, 1), sweep(44100, 1)[::-1]], 1)
    (tmp_path / "memo.m4a").write_bytes(encode(samples, 44100, "ipod", "alac"))
    assert enhance(tmp_path, "--output", tmp_path / "out", "--dry", 1) == 0
    assert np.allclose(read(tmp_path / "out/memo.wav"), samples, atol=1e-4)


def test_awkward_names_stop_nothing(tmp_path, capsys):
    content = write(tmp_path / "in/z.wav", torch.rand(999)).read_bytes()
    (tmp_path / "in" / os.fsdecode(b"caf\xe9.wav")).write_bytes(content)
    (tmp_path / "in" / os.fsdecode(b"empty\xe9.wav")).touch()
    (tmp_path / "in" / ("n" * 250 + ".wav")).write_bytes(content)
    (tmp_path / "in/loop.wav").symlink_to("loop.wav")
    (tmp_path / "out").mkdir()
    assert enhance(tmp_path / "in", "--output", tmp_path / "out", "--features", "ark", "--plot") == 1
    assert "Cleaned 2 of 5" in capsys.readouterr().err
    with (tmp_path / "out" / os.fsdecode(b"caf\xe9.mean.ark")).open("rb") as file:
        assert [key for key, _ in kaldiio.load_ark(file)] == ["caf%E9"]


def test_a_file_that_breaks_the_model_stops_no_other_in_its_batch(tmp_path, monkeypatch, capsys):
    def fragile(rows, *arguments, clean=cleaning._clean_rows):
        if any(len(row) == 777 for row in rows):
            raise RuntimeError("out of memory")
        return clean(rows, *arguments)

    monkeypatch.setattr(cleaning, "_clean_rows", fragile)
    for length in (666, 777, 888):
        write(tmp_path / f"in/{length}.wav", torch.rand(length))
    assert enhance(tmp_path / "in", "--output", tmp_path / "out") == 1
    assert "777.wav: RuntimeError: out of memory" in capsys.readouterr().err
    assert names(tmp_path / "out") == ["666.wav", "888.wav"]


def test_kaldi_keys_keep_subfolders_apart(tmp_path):
    for speaker in "ab":
        write(tmp_path / f"in/{speaker}/u.wav", torch.zeros(999))
    assert enhance(tmp_path / "in", "--output", tmp_path / "out", "--features", "ark") == 0
    keys = [key for speaker in "ab" for key, _ in kaldiio.load_ark(str(tmp_path / f"out/{speaker}/u.mean.ark"))]
    assert keys == ["a/u", "b/u"]


def test_nothing_is_overwritten(tmp_path, capsys):
    inputs = [write(tmp_path / name, torch.rand(999)) for name in ("a/x.wav", "a/X.flac", "b/x.wav", "a/deep/x.wav")]
    assert enhance(tmp_path / "a", inputs[2], "--output", tmp_path / "out") == 0
    assert names(tmp_path / "out") == ["X_flac.wav", "deep/x.wav", "x_wav.wav", "x_wav_2.wav"]
    before = inputs[2].read_bytes()
    assert enhance(inputs[2], "--output", tmp_path / "b", "--overwrite") == 1
    assert "would replace an input" in capsys.readouterr().err and inputs[2].read_bytes() == before
    assert enhance(inputs[3], "--output", tmp_path / "b") == 1
    assert "--overwrite" in capsys.readouterr().err and inputs[2].read_bytes() == before
    assert enhance(inputs[3], "--output", tmp_path / "b", "--overwrite") == 0 and inputs[2].read_bytes() != before


def test_a_failed_write_leaves_nothing(tmp_path, monkeypatch, capsys):
    def fail(*arguments):
        raise OSError("No space left on device")

    monkeypatch.setattr(writing.Writer, "_write_features", fail)
    assert enhance(write(tmp_path / "a.wav", torch.rand(999)), "--output", tmp_path / "out", "--features", "npy") == 1
    assert "No space left" in capsys.readouterr().err and names(tmp_path / "out") == []


def test_real_files_keep_their_rate_length_and_channels(recordings, tmp_path):
    sources = sorted((recordings / "formats/lhotse").glob("*.*"))
    for index, source in enumerate(sources):
        assert enhance(source, "--output", tmp_path / str(index)) == 0
        before, after = soundfile.info(source), soundfile.info(tmp_path / f"{index}/{source.stem}.wav")
        assert (before.samplerate, before.frames, before.channels) == (after.samplerate, after.frames, after.channels)
    assert sources


def test_files_are_whole_when_no_thread_can_start(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr("torch_robust.commands.enhance.batching.ThreadPoolExecutor.submit", refuse)
    files = {"a": (8000, 8000), "b": (9000, 8000), "c": (20000, 16000)}
    for name, (samples, rate) in files.items():
        write(tmp_path / f"in/{name}.wav", 0.1 * torch.randn(samples), rate)
    assert enhance(tmp_path / "in", "--output", tmp_path / "out") == 0
    assert [len(read(tmp_path / f"out/{name}.wav")) for name in files] == [8000, 9000, 20000]


def test_a_cleaner_that_an_experiment_fitted_cleans_audio(tmp_path, demo_run, capsys):
    noisy, speech = noisy_digits(8000)
    soundfile.write(tmp_path / "a.wav", noisy, 8000, "FLOAT")
    arguments = ["enhance", str(tmp_path / "a.wav"), "--dry", "0", "--output"]
    run = ["--model", str(demo_run)]
    assert main([*arguments, str(tmp_path / "named"), *run, "--method", "algonquin"]) == 0
    assert main([*arguments, str(tmp_path / "best"), *run]) == 0
    model = Model.load(demo_run)
    system = model.system("algonquin")
    expected = RobustFrontEnd(model.front_end, system.cleaner, system.noise_estimator).enhance(noisy[None], dry=0)[0]
    for folder in ("named", "best"):
        cleaned = torch.from_numpy(soundfile.read(tmp_path / folder / "a.wav", dtype="float32")[0])
        assert snr_db(cleaned, expected.detach()) > 60 and snr_db(cleaned, speech) > snr_db(noisy, speech) + 1
    for extra, named in [
        ([*run, "--method", "cmn"], "cmn cannot clean audio"),
        ([*run, "--method", "envy"], "has no method 'envy'"),
        (["--method", "algonquin", "--model", "live"], "give that run's folder"),
    ]:
        assert main([*arguments, str(tmp_path / "refused"), *extra]) == 1
        assert named in capsys.readouterr().err and not (tmp_path / "refused").exists()
