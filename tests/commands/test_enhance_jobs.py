"""``enhance`` as a long job: stopped, run again, run twice at once, and shared among processes."""

import errno
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import kaldiio
import numpy as np
import pytest
import soundfile

from tests.commands.test_enhance import names, read, write
from tests.helpers import ROOT, torchrun
from torch_robust.cli import main
from torch_robust.commands.enhance import batching, cleaning, naming
from torch_robust.data.audio import wav


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def opened(monkeypatch):
    """The names of the inputs that have been cleaned."""
    files = []

    def reading(job, *arguments, read=batching._read):
        files.append(job.source.as_posix())
        return read(job, *arguments)

    monkeypatch.setattr(batching, "_read", reading)
    return files


def enhance(*arguments):
    return main(["enhance", "--device", "cpu", "--model", "small", "--output", "out", *map(str, arguments)])


def noise(name, length):
    return write(Path(name), np.random.default_rng(length).uniform(-0.1, 0.1, length), 8000)


def lengths():
    return {name: soundfile.info(f"out/{name}").frames for name in names(Path("out")) if name.endswith(".wav")}


@pytest.mark.parametrize("flag", [[], ["--resume"], ["--overwrite"]])
def test_an_output_belongs_to_its_input_whatever_else_is_in_the_run(capsys, flag):
    a, b, c = (noise(f"{folder}/audio.wav", length) for folder, length in zip("abc", (901, 902, 903), strict=True))
    assert enhance(b, c) == 0
    capsys.readouterr()
    assert enhance(a, b, c, *flag) == (0 if flag else 1)
    assert lengths() == {"audio_wav.wav": 902, "audio_wav_2.wav": 903, "audio_wav_3.wav": 901}
    assert f"{a} shares its stem with another input, so its outputs are named audio_wav_3" in capsys.readouterr().err
    assert enhance(c, "--resume") == 0 and len(lengths()) == 3


def test_resuming_never_takes_another_inputs_output_for_its_own(capsys):
    assert enhance(noise("a/audio.wav", 901)) == 0
    assert enhance(noise("b/audio.wav", 902), "--resume") == 1
    assert "not known to come from this input" in capsys.readouterr().err and lengths() == {"audio.wav": 901}


def test_equal_stems_are_named_in_linear_time(monkeypatch):
    calls = []
    monkeypatch.setattr(naming, "_folded", lambda path: calls.append(path) or str(path))
    stems, _ = naming.stems_of([naming.Input(Path(f"{n}/a.wav"), Path("a.wav")) for n in range(1000)], Path("out"))
    assert len(set(stems)) == 1000 and len(calls) < 30_000


def test_resuming_makes_just_what_is_missing_changed_or_damaged(opened):
    for index, name in enumerate("abcdefg"):
        noise(f"in/{name}.wav", 900 + index)
    assert enhance("in", "--features", "npy") == 0
    whole = {name: Path("out", name).read_bytes() for name in names(Path("out"))}
    Path("out/a.wav").write_bytes(whole["a.wav"][:-100])
    Path("out/b.variance.npy").unlink()
    Path("out/c.mean.npy").write_bytes(whole["d.mean.npy"])
    noise("in/d.wav", 999)
    Path("out/e.wav").unlink()
    Path("out/f.wav").write_bytes(whole["f.wav"][:-100] + bytes(100))
    opened.clear()
    assert enhance("in", "--features", "npy", "--resume") == 0
    assert sorted(opened) == [f"in/{name}.wav" for name in "abcdef"] and names(Path("out")) == sorted(whole)
    assert list(lengths().values()) == [900, 901, 902, 999, 904, 905, 906]

    Path("in").rename("moved")
    for options, count in [
        ([], 0),
        (["--dry", 0.1], 0),
        (["--features", "ark"], 7),
        (["--dry", 0.5], 7),
        (["--dry", 0.5, "--features", "npy"], 7),
    ]:
        opened.clear()
        assert enhance("moved", "--resume", *options) == 0 and len(opened) == count


def test_resuming_replaces_its_own_picture_but_not_the_users():
    assert enhance(noise("a.wav", 900), "--plot") == 0
    Path("out/a.wav").unlink()
    assert enhance("a.wav", "--plot", "--resume") == 0 and enhance(noise("b.wav", 901)) == 0
    Path("out/b.png").write_text("mine")
    assert enhance("b.wav", "--plot", "--resume") == 1 and Path("out/b.png").read_text() == "mine"


def test_outputs_beside_their_inputs_are_not_cleaned_again():
    noise("out/a.flac", 900)
    assert enhance("out") == 0 and enhance("out", "--resume") == 0
    assert names(Path("out")) == ["a.flac", "a.wav"]


STOPPED_PROGRAM = """
import os, signal, sys
from torch_robust.cli import main
from torch_robust.commands.enhance import batching, writing
signal.signal(signal.SIGINT, signal.default_int_handler)
publish = writing.publish
def stopping(temporary, path, **settings):
    if path.name == "b.variance.npy":
        signal.raise_signal(int(sys.argv[1]))
    publish(temporary, path, **settings)
batching.ThreadPoolExecutor.submit = lambda *arguments: None  # The files are then written in order.
writing.publish = stopping
sys.exit(main("enhance in --output out --model small --device cpu --features npy".split()))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_stopped_run_is_finished_by_the_next(opened, name):
    number = signal.Signals[name]
    for index, stem in enumerate("abc"):
        noise(f"in/{stem}.wav", 900 + index)
    command = [sys.executable, "-c", STOPPED_PROGRAM, str(number.value)]
    status = subprocess.run(command, env=os.environ | {"PYTHONPATH": str(ROOT)}, timeout=600).returncode
    assert status == (-number if name == "SIGKILL" else 128 + number)
    assert any(file.endswith(".partial") for file in names(Path("out"))) == (name == "SIGKILL")
    assert enhance("in", "--features", "npy", "--resume") == 0 and opened == ["in/b.wav", "in/c.wav"]
    endings = ".mean.npy", ".variance.npy", ".wav"
    assert names(Path("out")) == [stem + ending for stem in "abc" for ending in endings]


@pytest.mark.parametrize("flag", [[], ["--overwrite"]])
def test_two_runs_at_once_merge_and_replace_nothing(monkeypatch, capsys, flag):
    others = noise("b/same.wav", 902), noise("b/other.wav", 903)

    def interrupted(*arguments, start=cleaning.start):
        monkeypatch.setattr(cleaning, "start", start)
        assert enhance(*others) == 0
        return start(*arguments)

    monkeypatch.setattr(cleaning, "start", interrupted)
    assert enhance(noise("a/same.wav", 901), noise("a/own.wav", 904), *flag) == 1
    assert "another run has written" in capsys.readouterr().err
    assert lengths() == {"same.wav": 902, "other.wav": 903, "own.wav": 904}


def test_a_full_disk_is_called_so(monkeypatch, capsys):
    def full(*arguments):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(wav, "pcm", full)
    assert enhance(noise("a.wav", 900)) == 1
    assert "No space left on device: 'out/a.wav'" in capsys.readouterr().err and not names(Path("out"))


def ark_keys():
    archives = sorted(Path("out").rglob("*.mean.ark"))
    return {path.name: [key for key, _ in kaldiio.load_ark(str(path))] for path in archives}


@pytest.mark.parametrize("together", [True, False])
def test_no_two_outputs_share_an_ark_key(together):
    files = [noise(name, 900 + len(name)) for name in ("a b.wav", "a_b.wav", "a\tb.wav", "two-1.wav", "c d.wav")]
    files.append(write(Path("two.wav"), np.zeros((900, 2)), 8000))
    for group in [files] if together else [[file] for file in files]:
        assert enhance(*group, "--features", "ark") == 0
    keys = ark_keys()
    assert len({key for each in keys.values() for key in each}) == 7 and keys["c d.mean.ark"] == ["c_d"]
    assert enhance(*reversed(files), "--features", "ark", "--overwrite") == 0 and ark_keys() == keys


def test_no_name_reaches_the_terminal_as_a_command(capsys):
    Path("red\x1b[31m\n:fire:.wav").write_text("no audio")
    assert enhance(".") == 1
    first, _ = capsys.readouterr().err.splitlines()
    assert first.startswith(r"error: red\x1b[31m\n:fire:.wav: cannot be read")


@pytest.mark.slow
def test_two_processes_write_what_one_does(tmp_path):
    for index in range(5):
        noise(f"in/{index}/a.wav", 4000 + index)
    Path("in/list.csv").write_text("path,text\n" + "".join(f"{index}/a.wav,word\n" for index in range(5)))
    assert enhance("in/list.csv") == 0
    shutil.move("out", "alone")
    arguments = "enhance", "in/list.csv", "--output", "out", "--model", "small", "--device", "cpu"
    torchrun("-m", "torch_robust", *arguments, cwd=tmp_path)
    assert names(Path("out")) == names(Path("alone"))
    assert Path("out/list.csv").read_text() == Path("alone/list.csv").read_text()
    for name in lengths():
        assert (read(f"out/{name}") - read(f"alone/{name}")).abs().max() <= 1 / 32768
