"""``compare``: its figures, its files, and resuming."""

import csv
import itertools
import json

import jiwer
import numpy as np
import pytest
import soundfile
import torch
from bs4 import BeautifulSoup

from tests.helpers import WAV2VEC2, WHISPER, torchrun, write_manifest
from tests.recognition.checkpoints import LETTERS, letter_tokenizer, numbered, random_ctc
from torch_robust.cli import main
from torch_robust.data import demo
from torch_robust.evaluation.text import normalized
from torch_robust.recognition import PretrainedRecognizer


def compare(manifest, output, recognizer, *arguments):
    arguments = [manifest, "--recognizer", recognizer, "--output", output, "--device", "cpu", *arguments]
    assert main(["compare", *map(str, arguments)]) == 0
    return json.loads((output / "results.json").read_text())


def test_repeated_flags_make_a_grid_with_one_report(tmp_path, capsys):
    manifest = write_manifest(tmp_path / "speech", demo(16000).train[:2])
    first, second = tmp_path / "=first", tmp_path / "<b>second"
    for folder in (first, second):
        random_ctc(folder, "wav2vec2")
    (tmp_path / "noises").mkdir()
    for name in ("noises/-hum", "noises/<i>fan", "street"):
        soundfile.write(tmp_path / f"{name}.wav", 0.1 * torch.randn(16000), 16000)
    noises = "--noise", tmp_path / "noises", "--noise", tmp_path / "street.wav"
    results = compare(manifest, tmp_path / "out", first, "--recognizer", second, *noises, "--snr", 5, 0, "--dry", 0.1)
    cells = [(row["recognizer"], row["noise"], row["snr"], row["front_end"]) for row in results["rows"]]
    axes = [str(first), str(second)], ["-hum", "<i>fan", "street"], [5, 0], ["none", "general-v2"]
    assert cells == list(itertools.product(*axes))
    own = [row["wer"] for row in results["rows"][:12] if row["front_end"] == "none"]
    assert results["recognizer"] == str(first) and results["systems"][0]["wer"] == pytest.approx(np.mean(own))

    with (tmp_path / "out/results.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["wer"]) for row in rows] == [row["wer"] for row in results["rows"]]
    assert rows[0]["noise"] == "'-hum" and rows[0]["dry"] == ""
    verdicts = [f"{verdict['recognizer']}: {verdict['text']}" for verdict in results["verdicts"]]
    assert capsys.readouterr().out.splitlines()[-2:] == verdicts
    page = BeautifulSoup((tmp_path / "out/report.html").read_text(), "html.parser")
    assert [term.text for term in page("dt")] == axes[0] and not page(["b", "i"]) and "<i>fan" in page.text


@pytest.mark.slow
def test_mixed_noise_is_scored_as_jiwer_does_and_resumes(wav2vec2, sentences, tmp_path, monkeypatch, capsys):
    manifest = write_manifest(tmp_path / "speech", sentences[:4])
    soundfile.write(tmp_path / "noise.wav", 0.1 * torch.randn(160000), 16000)
    arguments = WAV2VEC2, "--noise", tmp_path / "noise.wav", "--snr", "120", "3", "--dry", "0.1"
    results = compare(manifest, tmp_path / "out", *arguments)
    unprocessed, cleaned = results["systems"]
    references = [" ".join(normalized(" ".join(item.words))) for item in sentences[:4]]
    texts = [" ".join(normalized(wav2vec2.transcribe(item.waveform[None])[0])) for item in sentences[:4]]
    assert unprocessed["wer_by_snr"]["120 dB"] == pytest.approx(100 * jiwer.wer(references, texts))
    assert cleaned["wer_by_snr"]["3 dB"] < unprocessed["wer_by_snr"]["3 dB"] - 10
    assert capsys.readouterr().out.strip().endswith(results["verdict"]["text"])
    page = (tmp_path / "out/report.html").read_text()
    assert page.index(results["verdict"]["text"][:12]) < page.index("Most helped") < page.index("<audio")

    journal = tmp_path / "out/transcripts.jsonl"
    journal.write_bytes(journal.read_bytes()[:-5])
    decoded = []
    recognize = PretrainedRecognizer._recognize

    def counted(self, waveform, *others):
        decoded.extend(waveform)
        return recognize(self, waveform, *others)

    monkeypatch.setattr(PretrainedRecognizer, "_recognize", counted)
    assert compare(manifest, tmp_path / "out", *arguments) == results and len(decoded) == 1


@pytest.mark.slow
def test_another_tools_folder_is_one_of_the_systems(whisper, sentences, tmp_path, capsys):
    clean = sentences[:2]
    noisy = [
        item._replace(waveform=item.waveform + item.waveform.std() * torch.randn(len(item.waveform))) for item in clean
    ]
    manifest = write_manifest(tmp_path / "noisy", noisy)
    write_manifest(tmp_path / "tool", clean)
    results = compare(manifest, tmp_path / "out", WHISPER, "--front-end", tmp_path / "tool")
    assert results["best"]["front_end"] == str(tmp_path / "tool")
    assert list(results["words_by_snr"]) == ["below 5 dB"] and results["snr_is_estimated"]

    (tmp_path / f"tool/{clean[0].id}.wav").unlink()
    arguments = [manifest, "--recognizer", WHISPER, "--output", tmp_path / "out", "--front-end", tmp_path / "tool"]
    assert main(["compare", *map(str, arguments)]) != 0 and f"no audio named {clean[0].id}" in capsys.readouterr().err


@pytest.mark.slow
def test_two_processes_find_what_one_does(whisper, sentences, tmp_path):
    manifest = write_manifest(tmp_path / "speech", sentences[:2])
    soundfile.write(tmp_path / "noise.wav", 0.1 * torch.randn(160000), 16000)
    options = "--noise", tmp_path / "noise.wav", "--snr", 20, 10, "--dry", 0.1, "--device", "cpu"
    alone = compare(manifest, tmp_path / "alone", WHISPER, *options)
    torchrun("-m", "torch_robust", "compare", manifest, "--recognizer", WHISPER, "--output", tmp_path / "two", *options)
    assert json.loads((tmp_path / "two/results.json").read_text()) == alone
    assert len(list((tmp_path / "two").glob("transcripts*"))) == 2


def test_transcripts_are_not_kept_when_a_folders_tokenizer_changes(tmp_path):
    manifest = write_manifest(tmp_path / "speech", demo(16000).train[:1])
    journal = tmp_path / "out/transcripts.jsonl"
    random_ctc(tmp_path / "model", "wav2vec2")
    compare(manifest, tmp_path / "out", tmp_path / "model")
    first = journal.read_text()
    compare(manifest, tmp_path / "out", tmp_path / "model")
    assert journal.read_text() == first
    letter_tokenizer(tmp_path / "model", numbered([*LETTERS[:5], *LETTERS[:4:-1]])).save_pretrained(tmp_path / "model")
    compare(manifest, tmp_path / "out", tmp_path / "model")
    assert len(journal.read_text().splitlines()[1:]) == 2 * len(first.splitlines()[1:])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("recognizer", "flags", "code"),
    [
        (WHISPER, [], "en"),
        (WAV2VEC2, [], "en"),
        (WHISPER, ["--language", "English"], "en"),
        (WHISPER, ["--language", "auto"], None),
    ],
)
def test_one_language_serves_decoding_and_scoring(whisper, sentences, tmp_path, recognizer, flags, code):
    manifest = write_manifest(tmp_path / "speech", sentences[:1])
    assert compare(manifest, tmp_path / "out", recognizer, "--dry", "0", *flags)["language"] == code
