"""``transcribe`` with times, its files, and recordings of several channels."""

import html
import json
from pathlib import Path

import pytest
import soundfile
import srt
import torch
import webvtt

from tests.helpers import WHISPER, taking_turns
from torch_robust.cli import main
from torch_robust.commands.transcribe.formats import FORMATS, Transcribed
from torch_robust.data.inputs import Source
from torch_robust.recognition.pretrained.outputs import Segment, Transcript

MARKUP = "a <b>c</b> & {\\an8} --> \\N 今天"


@pytest.fixture
def transcribe(whisper, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main(["transcribe", "--recognizer", WHISPER, "--language", "en", "--device", "cpu", *arguments])
        return status, *capsys.readouterr()

    return run


def write(name, waveform):
    Path(name).parent.mkdir(exist_ok=True)
    soundfile.write(name, waveform, 16000)


def test_real_parsers_read_the_subtitles_and_find_the_text_as_text():
    first = Transcript("", "en", [Segment(0.02, 1.5, MARKUP, 0.5, 3.0), Segment(59.9996, 3661.0, "z\x1b", 1.0, 0.0)])
    second = Transcript("", "de", [Segment(1.0, 2.0, "ja", 0.25, -4.0)])
    both = Transcribed(Source("a\udce9\u202e", Path(), start=10), {0: first, 1: second})
    times = [(10.02, 11.5), (11, 12), (70, 3671)]
    texts = [MARKUP, "ja", r"z\x1b"]

    cues = list(srt.parse(FORMATS["srt"](both)))
    assert [(cue.start.total_seconds(), cue.end.total_seconds()) for cue in cues] == times
    assert [cue.content.replace("\u2060", "") for cue in cues] == texts
    assert not any(markup in cues[0].content for markup in ("<b", "</", "{\\", "-->", "\\N"))
    cues = webvtt.from_string(FORMATS["vtt"](both))
    assert [(cue.start, cue.end) for cue in cues][2] == ("00:01:10.000", "01:01:11.000")
    assert [html.unescape(cue.text) for cue in cues] == texts

    line = FORMATS["json"](both)
    content = json.loads(line.encode())
    assert line[:-1].isprintable() and content["name"] == both.source.name and content["text"] == f"{MARKUP} ja z\x1b"
    assert content["segments"][1] == {
        **{"start": 11, "end": 12, "text": "ja"},
        **{"channel": 1, "language": "de", "confidence": 0.25, "snr": -4},
    }


def test_a_call_keeps_its_quiet_side_in_order_and_stereo_is_heard_once(transcribe):
    sides = taking_turns()
    write("call.wav", (sides * torch.tensor([[1], [0.1]]) + 1e-4 * torch.randn_like(sides)).T)
    write("stereo.wav", torch.stack([sides.sum(0), 0.6 * sides.sum(0).roll(30)], 1))
    write("mono.wav", sides.sum(0))
    _, out, _ = transcribe("call.wav", "stereo.wav", "mono.wav", "--format", "json")
    call, stereo, mono = map(json.loads, out.splitlines())
    channels = [[each["channel"] for each in own["segments"]] for own in (call, stereo, mono)]
    assert channels == [[0, 1], [None, None], [0, 0]]
    for own in (call, stereo, mono):
        first, second = own["segments"]
        assert [first["start"], first["end"], second["start"], second["end"]] == pytest.approx([0, 2, 3, 5], abs=0.5)
    assert transcribe("call.wav")[1] == f"call.wav\t{call['text']}\n"
    for choice, name, expected in (("mix", "call.wav", {None}), ("apart", "stereo.wav", {0, 1})):
        _, out, _ = transcribe(name, "--format", "json", "--channels", choice)
        assert {each["channel"] for each in json.loads(out)["segments"]} == expected


def test_a_manifests_rows_have_their_files_clock_and_stay_in_the_folder(transcribe):
    write("a.wav", taking_turns().sum(0))
    Path("list.csv").write_text("id,path,start,end\n../../ann/x.wavy,a.wav,0,2.5\n,a.wav,2.5,6\n")
    assert transcribe("list.csv", "--format", "json", "--output", "out")[:2] == (0, "")
    assert sorted(path.name for path in Path("out").iterdir()) == ["a@2.5.json", "ann_x.wavy.json"]
    (segment,) = json.loads(Path("out/a@2.5.json").read_text())["segments"]
    assert 2.8 < segment["start"] < 3.5


def test_no_file_is_lost_to_another_or_replaced_unasked(transcribe):
    for name in ("in/a.wav", "in/a.flac", "in/deep/a.wav", "in/mine.wav"):
        write(name, torch.zeros(800))
    Path("in/broken.wav").write_text("no audio")
    Path("out").mkdir()
    Path("out/mine.vtt").write_text("corrected")
    status, _, err = transcribe("in", "--format", "vtt", "--output", "out")
    written = {path.relative_to("out").as_posix(): path.read_text() for path in Path("out").rglob("*.*")}
    assert written == dict.fromkeys(["a_wav.vtt", "a_flac.vtt", "deep/a.vtt"], "WEBVTT\n\n") | {"mine.vtt": "corrected"}
    assert status == 1 and "broken.wav" in err and "add --overwrite" in err
    assert transcribe("in/mine.wav", "--format", "vtt", "--output", "out", "--overwrite")[0] == 0
    assert Path("out/mine.vtt").read_text() == "WEBVTT\n\n"

    Path("in/list.json").write_text(manifest := '[{"id": "list", "path": "a.wav"}]')
    status, _, err = transcribe("in/list.json", "--format", "json", "--output", "in", "--overwrite")
    assert status == 1 and "would replace an input" in err and Path("in/list.json").read_text() == manifest


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--output", "out"], "needs --format"),
        (["--format", "srt"], "need a folder"),
        (["--format", "srt", "--output", "a.wav"], "is a file"),
    ],
)
def test_a_slip_is_named(transcribe, options, message):
    write("a.wav", torch.zeros(800))
    status, out, err = transcribe("a.wav", "a.wav", *options)
    assert (status, out) == (1, "") and message in err and not Path("out").exists()


@pytest.mark.slow
@pytest.mark.parametrize("front_end", ["none", "general-v2", "live-v2"])
def test_compare_reads_a_long_recording_as_transcribe_does(transcribe, sentences, front_end):
    parts = [torch.nn.functional.pad(item.waveform, (9 * 16000, 0)) for item in sentences[:4]]
    write("long.wav", torch.cat(parts) + 0.003 * torch.randn(sum(map(len, parts))))
    _, out, _ = transcribe("long.wav", "--front-end", front_end, "--dry", "0.2")
    Path("list.tsv").write_text(f"path\ttext\n{out}")
    options = ["--recognizer", WHISPER, "--language", "en", "--front-end", front_end, "--dry", "0.2"]
    assert main(["compare", "list.tsv", "--output", "out", *options]) == 0
    row = json.loads(Path("out/results.json").read_text())["rows"][-1]
    assert (row["front_end"], row["wer"]) == (front_end, 0) and row["words"] > 30
