"""``transcribe`` with a pretrained recogniser."""

import types

import pytest
import torch

from tests.helpers import WHISPER, noisy_digits, snr_db, torchrun, write_manifest
from torch_robust import RobustFrontEnd
from torch_robust.cli import main
from torch_robust.commands import transcribe
from torch_robust.evaluation import transcribing
from torch_robust.frontends.loading import RECOMMENDED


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
    chosen = transcribe._Pretrained(types.SimpleNamespace(model=model, name=kind, language=None), None, None, 8)
    assert (chosen.front_end is not None) == cleans


@torch.no_grad()
def test_a_recording_cleaned_in_blocks_has_no_seams(monkeypatch):
    monkeypatch.setattr(transcribing, "_BLOCK", 3 * 16000)
    front_end = RobustFrontEnd.pretrained(name="general")
    waveform = torch.randn(16 * 16000 + 77) * 0.01 + noisy_digits()[0].flatten().repeat(9)[: 16 * 16000 + 77]
    blocks = transcribing.enhanced_blocks(front_end, waveform.split(7001), None)
    assert snr_db(torch.cat(list(blocks)), front_end.enhance(waveform[None])[0]) > 60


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
