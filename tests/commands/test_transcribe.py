"""``transcribe`` with a pretrained recogniser."""

import types

import pytest
import torch

from tests.helpers import WHISPER, torchrun, write_manifest
from tests.recognition.checkpoints import random_ctc
from torch_robust import RobustFrontEnd
from torch_robust.cli import main
from torch_robust.commands.transcribe.transcribers import Pretrained
from torch_robust.data import Utterance
from torch_robust.frontends.loading import RECOMMENDED
from torch_robust.recognition import PretrainedRecognizer


def run(capsys, *arguments):
    status = main(["transcribe", "--recognizer", WHISPER, "--device", "cpu", *map(str, arguments)])
    out, err = capsys.readouterr()
    return status, [line.split("\t") for line in out.splitlines()], err


@pytest.mark.slow
def test_files_folders_and_manifests_give_the_recognisers_words(whisper, sentences, tmp_path, capsys):
    manifest = write_manifest(tmp_path, sentences[:2])
    expected = [whisper.transcribe(item.waveform[None])[0] for item in sentences[:2]]
    for source in (manifest, tmp_path):
        status, lines, err = run(capsys, source, "--front-end", "none")
        assert status == 0 and [text for _, text in lines] == expected and "no front end" in err


def test_it_says_how_it_cleaned_and_goes_on_after_a_bad_file(whisper, sentences, tmp_path, capsys):
    write_manifest(tmp_path, sentences[:1])
    (tmp_path / "broken.wav").write_text("no audio")
    status, lines, err = run(capsys, tmp_path / "broken.wav", tmp_path / f"{sentences[0].id}.wav")
    cleaned = RobustFrontEnd.pretrained(name=RECOMMENDED).enhance(sentences[0].waveform[None])
    assert status == 1 and [text for _, text in lines] == whisper.transcribe(cleaned)
    assert f"behind {RECOMMENDED} at dry" in err and "broken.wav" in err


@pytest.mark.parametrize(
    ("kind", "width", "cleans"), [("whisper", 512, True), ("whisper", 768, False), ("hubert", 1024, True)]
)
def test_large_whispers_get_no_front_end_unasked(kind, width, cleans):
    model = types.SimpleNamespace(config=types.SimpleNamespace(model_type=kind, d_model=width), device="cpu")
    chosen = Pretrained(types.SimpleNamespace(model=model, name=kind, language=None), None, None, 8)
    assert (chosen.front_end is not None) == cleans


def test_long_short_and_broken_files_keep_their_order(tmp_path, capsys):
    random_ctc(tmp_path / "model", "wav2vec2")
    waveforms = {"a": 3, "b": 31, "c": 1, "e": 47, "f": 2}
    waveforms = {name: 0.1 * torch.randn(seconds * 16000) for name, seconds in waveforms.items()}
    write_manifest(tmp_path / "speech", [Utterance(name, waveform, (), "") for name, waveform in waveforms.items()])
    (tmp_path / "speech/d.wav").write_text("no audio")
    arguments = [tmp_path / "speech", "--recognizer", tmp_path / "model", "--front-end", "none", "--device", "cpu"]
    assert main(["transcribe", "--keep-pauses", *map(str, arguments)]) == 1
    out, err = capsys.readouterr()
    recognizer = PretrainedRecognizer(tmp_path / "model", skip_pauses=False)
    texts = {name: recognizer.transcribe(waveform[None])[0] for name, waveform in waveforms.items()}
    assert out.splitlines() == [f"{tmp_path}/speech/{name}.wav\t{text}" for name, text in texts.items()]
    assert "d.wav" in err and all(texts.values())


@pytest.mark.parametrize("prefix", ["", "./"])
@pytest.mark.parametrize(
    ("name", "files", "cause"),
    [
        ("list.csv", {"list.csv": "path,text\na.wav,go,on,on\n"}, "line 2"),
        ("list.csv", {"list.csv": "path,text\n"}, "lists no utterances"),
        ("list.csv", {}, "no such file"),
        ("corpus", {"corpus/wav.scp": "a\n"}, "wav.scp"),
        ("empty", {"empty/notes": ""}, "holds no audio files"),
        ("gone.wav", {}, "no such file"),
    ],
)
def test_an_error_names_its_input_once(tiny_recognizers, tmp_path, monkeypatch, capsys, prefix, name, files, cause):
    monkeypatch.chdir(tmp_path)
    for file, text in files.items():
        (tmp_path / file).parent.mkdir(exist_ok=True)
        (tmp_path / file).write_text(text)
    assert main(["transcribe", prefix + name, "--recognizer", str(tiny_recognizers["wav2vec2"])]) == 1
    error = capsys.readouterr().err.splitlines()[-1]
    assert error.startswith("error: ") and error.count(name) == 1 and cause in error


def test_a_name_stays_in_its_own_column(whisper, sentences, tmp_path, capsys):
    write_manifest(tmp_path, [sentences[0]._replace(id="a\tb\nc\x1b[2J")])
    _, [(name, _)], _ = run(capsys, tmp_path, "--front-end", "none")
    assert name == rf"{tmp_path}/a\tb\nc\x1b[2J.wav"


@pytest.mark.slow
def test_two_processes_print_what_one_does(whisper, sentences, tmp_path, capsys):
    manifest = write_manifest(tmp_path, sentences[:3])
    _, alone, _ = run(capsys, manifest)
    together = torchrun("-m", "torch_robust", "transcribe", manifest, "--recognizer", WHISPER, "--device", "cpu")
    assert [line.split("\t") for line in together.splitlines()] == alone and len(alone) == 3
