import csv
import gzip
import json

import numpy as np
import pytest
import soundfile
import torch

from tests.recordings import sweep
from torch_robust.data import from_manifests, read_audio, read_manifest

CLEAN = "path,text,speaker\naudio/a é.wav,one two,ann\nb.wav,007,bo\n"
ROWS = [
    {"audio_filepath": "audio/a é.wav", "text": "one two", "speaker": "ann", "duration": 9},
    {"audio_filepath": "b.wav", "text": "007", "speaker": "bo"},
]
VARIANTS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "semicolons": CLEAN.replace(",", ";").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "header case": CLEAN.replace("path,text,speaker", " Path ,TEXT,Speaker ID").encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n").encode(),
    "title": f"My corpus, take 2\nsep=,\n{CLEAN}".encode(),
    "Windows": CLEAN.replace("\n", "\r\n").replace("/", "\\").encode(),
    "decomposed accents": CLEAN.replace("é", "e\u0301").encode(),
    "padding with NUL": CLEAN.replace("two", "two\0\0").encode(),
    "quotes": CLEAN.replace("one two", '"one  two"').encode(),
    "quoted TSV": '"path"\t"sentence"\t"client_id"\n"audio/a é.wav"\t"one two"\t"ann"\nb.wav\t007\tbo'.encode(),
    "joined tables": CLEAN.replace("\nb.wav", "\nFile,Sentence,Speaker\nb.wav").encode(),
    "cells that are names of columns": b"path,text,speaker,type,condition\n"
    + "audio/a é.wav,one two,ann,sentence,clean\nb.wav,007,bo,words,audio".encode(),
    "channels of another kind": CLEAN.replace("speaker", "speaker,channel").replace("ann", "ann,radio").encode(),
    "TIMIT": json.dumps({row["text"]: row | {"ground_truth_phn_ends": "2360 2840"} for row in ROWS}).encode(),
    "total row": f"{CLEAN}Total,2,\n".encode(),
    "subtotals": CLEAN.replace("\nb.wav", "\nann Total,1,\n,Grand Total:,2\nb.wav").encode(),
    "dates": CLEAN.replace("speaker", "speaker,timestamp").replace("ann", "ann,2024-01-02 10:00").encode(),
    "gzip": gzip.compress("\n".join(map(json.dumps, ROWS)).encode()),
    "JSON array": json.dumps(ROWS, indent=1).encode(),
    "JSON array on one line": json.dumps({"data": ROWS}).encode(),
    "Hugging Face": CLEAN.replace("path,text", "file_name,transcription").encode(),
    "SpeechBrain CSV": "ID,duration,wav,spk_id,wrd\n1,1,$root/audio/a é.wav,ann,one two\n2,.5,b.wav,bo,007".encode(),
    "SpeechBrain JSON": json.dumps(
        {
            "1": {"wav": "{data_root}/audio/a é.wav", "length": 1, "words": "one two", "spk_id": "ann"},
            "2": {"wav": "{data_root}/b.wav", "length": 0.5, "words": "007", "spk_id": "bo"},
        },
        indent=2,
    ).encode(),
    "JSON Lines": "\n\n".join(map(json.dumps, ROWS)).encode("utf-8-sig"),
}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "audio").mkdir()
    for name, length in (("audio/a é.wav", 8000), ("b.wav", 4000), ("noisy.wav", 4000)):
        soundfile.write(tmp_path / name, np.full(length, 0.5 if name == "noisy.wav" else 0.25), 8000)
    return tmp_path


@pytest.mark.parametrize("name", VARIANTS)
def test_every_way_of_saving_gives_the_same_entries(folder, name):
    (folder / "list.csv").write_bytes(VARIANTS[name])
    assert [(entry.path, entry.words, entry.speaker, entry.end) for entry in read_manifest(folder / "list.csv")] == [
        (folder / "audio/a é.wav", ("one", "two"), "ann", None),
        (folder / "b.wav", ("007",), "bo", None),
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "line 2: the byte 0xe9"),
        (b"\xef\xbb\xbf" + CLEAN.encode("cp1252"), "line 2: the byte 0xe9"),
        (b"name,label\na,b\n", "no header row"),
        (b"path,text\n", "lists no utterances"),
        (b"path,text\n\nb.wav,one, two\n", "line 3: 3 cells under 2 columns"),
        (b'path,text\nb.wav,"one\nc.wav,two\n', "line 2: a quote opens"),
        (b'path,text\nb.wav,"one\nc.wav,two"\n', "line 2: a quote opens"),
        (b'path,text\nb.wav,"one\nc,"two\n', "line 2: a quote opens"),
        (b"path,text\nb.wav,one\ntext,path\ntwo,noisy.wav\n", "line 3: a second header"),
        (b"b.wav,one\npath,text\nnoisy.wav,two\n", "line 1: a row stands above the header"),
        (b"path,label,type,kind\nb.wav,one,sentence,clean\n", "no header row"),
        (b"text,path\ncount to ten,\none,b.wav\n", "line 2: the path is missing"),
        (b'path,text,start_ms\nb.wav,one,"1,500"\n', "line 2: start_ms is '1,500', which is ambiguous"),
        (b'path,text,start\nb.wav,one,"1,500"\n', "line 2: start is '1,500', which is ambiguous"),
        (b"path;text;start_sample\nb.wav;one;16.000\n", "write 16000 or 16.0000"),
        (b"path,text,start_ms\nb.wav,one,1.500\n", "ambiguous"),
        (b"path,text,start_ms\nb.wav,one,0:01\n", "give milliseconds"),
        (b"path,text,start\nb.wav,one,1_5\n", "give seconds"),
        (b"path,text,start\nb.wav,one,1:-30\n", "give seconds"),
        (b"gone.wav,one\npath,text,speaker\nb.wav,two,bo\n", "line 1: a row stands above the header"),
        (b"text,path\nsum,rec/0001\none,b.wav\n", "line 2.*no such file"),
        (b"path,text,start,end\nb.wav,one,0,1.1\n", r"line 2.*lasts 0\.50 s, but 1\.10 s"),
        pytest.param(b'{"a":' * 2000 + b"1" + b"}" * 2000, "nested more than 100 deep", id="2000 deep"),
        pytest.param(b'{"a":' + b"[" * 100 + b"]" * 100 + b"}\n{}", "line 1.*more than 100 deep", id="101 deep"),
        pytest.param(b'{"path": ' + b"1" * 5000 + b"}", r"list\.csv: .*line 1", id="long number"),
        pytest.param(gzip.compress(bytes(1 << 20)) * 4000, "more than 200 times its size", id="4 GB of gzip"),
        (b"path,text\n,one\n", "line 2: the path is missing"),
        (b"path,text\nb.wav,one\nb.wav,two\n", "line 3.*already listed.*line 2"),
        (b"path,text,start\nb.wav,one,soon\n", "line 2: start is 'soon'"),
        (b"path,text,start_frame,end_frame\nb.wav,one,10,20\n", "line 2: 'start_frame' looks like a time"),
        (b"path,text,time\nb.wav,one,0.1-0.3\n", "line 2: 'time' looks like a time"),
        (b"path,text,start,wordEnd\nb.wav,one,0.1,0.3\n", "line 2: 'wordEnd' looks like a time"),
        (b"wav,wrd,wav_opts\nb.wav,one,start:10 stop:20\n", "line 2: 'wav_opts' looks like a time"),
        (b"path,text,start,stop,duration\nb.wav,one,100,300,0.2\n", "line 2: its start and end do not fit"),
        (b"path,text\ntotal.wav,one\n", "line 2.*total.wav: no such file"),
        (b'[{"path": "b.wav", "text": "one"}, {"path": "b.wav"}]', "item 2: the text is missing"),
        (b'{"a": {"wav": "b.wav", "wrd": "1"}, "a": {"wav": "b.wav", "wrd": "2"}}', "'a' appears twice"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged or cut short"),  # A time would enter the test's id.
        (b'{"id": "a", "recording_id": "r", "start": 0, "duration": 1}', "need their recordings"),
        (b"path,text\ngone.wav,one\n", "line 2.*gone.wav: no such file"),
        (b'{"path": "b.wav", "text": "one"}\n{"path": \n', "line 2: not valid JSON"),
        ("clean,noisy,text\naudio/a é.wav,noisy.wav,one\n".encode(), r"line 2: the pair.*é\.wav and.*noisy\.wav"),
    ],
)
def test_errors_name_the_line(folder, content, message):
    (folder / "list.csv").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        from_manifests(8000, folder / "list.csv")


def test_pairs_train_on_both_sides_and_are_tested_on_the_noisy_one(folder):
    (path := folder / "list.csv").write_text("clean,noisy,text\nb.wav,noisy.wav,one\n")
    train, _, test = (part[0] for part in from_manifests(8000, path, path, path))
    assert [float(side[0]) for item in (train, test) for side in (item.waveform, item.paired)] == [0.25, 0.5, 0.5, 0.25]


def test_missing_parts_are_held_out_by_speaker(folder):
    rows = "".join(f"{index},b.wav,one,speaker{index // 2}\n" for index in range(60))
    (folder / "list.csv").write_text("id,path,text,speaker\n" + rows)
    speakers = [{item.speaker for item in part} for part in from_manifests(8000, folder / "list.csv")]
    assert all(speakers) and sum(map(len, speakers)) == len(set.union(*speakers)) == 30


def test_kaldi_folders(folder):
    files = {
        "wav.scp": "r1 audio/a é.wav\r\n",
        "text": "u1 one two\nu2\n",
        "segments": "u1 r1 0 0.25\nu2 r1 0.5 -1\n",
        "utt2spk": "u1 ann\nu2 bo\n",
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    found = [(u.id, len(u.waveform), u.words, u.speaker) for u in from_manifests(8000, folder, folder, folder).train]
    assert found == [("u1", 2000, ("one", "two"), "ann"), ("u2", 4000, (), "bo")]
    (folder / "wav.scp").write_text(f"r1 touch {folder / 'ran'} |\n")
    with pytest.raises(ValueError, match=r"wav\.scp, line 1: piped commands are never run"):
        read_manifest(folder)
    assert not (folder / "ran").exists()


@pytest.mark.parametrize(
    ("columns", "cells"),
    [
        ("start,stop", "0.25,0.5"),
        ("start_time,end_time", "0.25,0.5"),
        ("Begin Time (s),End Time (s)", "0.25,0.5"),
        ("segmentStart,segmentEnd", "00:00:00.25,0:00.5"),
        ("onset,offset", "0.25,0.5"),
        ("from,to", "0.25,0.5"),
        ("offset,dur", "0.25,0.25"),
        ("start_ms,end_ms", "250,500"),
        ("start_ms,end_ms", "250.000,500.0"),
        ("start,end", '"0,250","0,500"'),
        ("start_sample,end_sample", "2000,4000"),
        ("duration,start,stop", "0.25,2000,4000"),
        ("start_frame,start,end", "25,0.25,0.5"),
    ],
)
def test_times_go_by_many_names(folder, columns, cells):
    (folder / "list.csv").write_text(f"path,text,{columns}\nb.wav,one,{cells}\n")
    assert [(entry.start, entry.end) for entry in read_manifest(folder / "list.csv")] == [(0.25, 0.5)]


def test_speechbrain_counts_a_nested_span_in_samples(folder):
    (folder / "list.json").write_text('{"u": {"wav": {"file": "b.wav", "start": 2000, "stop": 4000}, "wrd": "one"}}')
    assert [(entry.id, entry.start, entry.end) for entry in read_manifest(folder / "list.json")] == [("u", 0.25, 0.5)]


def test_common_voice_keeps_its_quotes_and_its_clips(folder):
    sentences = ['"Never closed', "plain", 'closed here"', '"Yes," she said.', '"All of it."', 'a 5" disk']
    (folder / "audio").rename(folder / "clips")
    rows = [f"{index}\tann\ta é.wav\t{sentence}\t2\t" for index, sentence in enumerate([*sentences, '"""Escaped"""'])]
    (folder / "train.tsv").write_text("\n".join(["id\tclient_id\tpath\tsentence\tup_votes\tsegment", *rows]))
    entries = read_manifest(folder / "train.tsv")
    assert [" ".join(entry.words) for entry in entries] == [*sentences, '"Escaped"']
    assert entries[0].path == folder / "clips/a é.wav"


def test_a_spreadsheets_tsv_is_still_unquoted(folder):
    (folder / "list.tsv").write_text('path\ttext\n1\t"one, ""two"""\n2\t"three\nfour"\n3\t"five\n4\t"six\tseven"\n')
    words = [entry.words for entry in read_manifest(folder / "list.tsv")]
    assert words == [("one,", '"two"'), ("three", "four"), ('"five',), ("six", "seven")]


def test_hugging_face_folders(folder):
    (folder / "audio/metadata.csv").write_text("file_name,transcription\na é.wav,one\n")
    assert [entry.path for entry in read_manifest(folder / "audio")] == [folder / "audio/a é.wav"]
    with pytest.raises(FileNotFoundError, match=r"one of its splits: .*audio"):
        read_manifest(folder)


def test_overlapping_spans_of_one_lossy_file_come_in_any_order(folder):
    soundfile.write(folder / "talk.mp3", sweep(8000, 20), 8000)
    spans = [(12, 13), (1, 15), (2, 3), (14.5, ""), (0, 0.5), (19, 20)]
    (path := folder / "list.csv").write_text(
        "path,text,start,end\n" + "".join(f"talk.mp3,a,{a},{b}\n" for a, b in spans)
    )
    whole = read_audio(folder / "talk.mp3", 8000)
    for (start, end), utterance in zip(spans, from_manifests(8000, path, path, path).train, strict=True):
        assert torch.equal(utterance.waveform, whole[int(8000 * start) : int(8000 * (end or 20))])


def test_lhotse_manifests_give_the_audio_that_lhotse_gives(folder):
    lhotse = pytest.importorskip("lhotse")
    soundfile.write(folder / "call.wav", np.stack([sweep(8000, 4), sweep(8000, 4)[::-1]], 1), 8000)
    recordings = lhotse.RecordingSet.from_recordings([lhotse.Recording.from_file(folder / "call.wav")])
    supervisions = lhotse.SupervisionSet.from_segments(
        lhotse.SupervisionSegment(f"u{channel}", "call", 1 + channel, 1.5, channel, text="one two", speaker="ann")
        for channel in (0, 1)
    )
    whole = lhotse.CutSet.from_manifests(recordings, supervisions)
    cuts = whole.trim_to_supervisions(keep_overlapping=False).to_eager()
    files = {"x_recordings.jsonl.gz": recordings, "x_supervisions.jsonl.gz": supervisions}
    files |= {"cuts.jsonl.gz": cuts, "cuts.json": cuts, "whole.jsonl": whole}
    for name, manifest in files.items():
        manifest.to_file(folder / name)
    for name in files:
        found = from_manifests(8000, folder / name, folder / name, folder / name).train
        for utterance, cut in zip(found, cuts, strict=True):
            assert (utterance.id, utterance.words, utterance.speaker) == (cut.id, ("one", "two"), "ann")
            assert np.array_equal(utterance.waveform, cut.load_audio()[0])

    for changed, message in [(cuts.perturb_speed(1.1), "changed by Speed"), (cuts.pad(duration=9), "mixed, padded")]:
        changed.to_file(folder / "changed.jsonl")
        with pytest.raises(ValueError, match=message):
            read_manifest(folder / "changed.jsonl")
    (folder / "whole.jsonl").write_text((folder / "whole.jsonl").read_text().replace('"file"', '"command"'))
    with pytest.raises(ValueError, match="never opened or run"):
        read_manifest(folder / "whole.jsonl")


@pytest.mark.parametrize(
    "table",
    [
        "path;text;start\nb.wav;one;1,500",
        "path\ttext\tstart\nb.wav\tone\t1,500",
        "path\ttext\tstart\nb.wav\tone\t1,500\nb.wav\ttwo\t0,250",
    ],
)
def test_the_rest_of_a_table_can_show_that_a_comma_is_decimal(folder, table):
    (folder / "list.csv").write_text(table)
    assert read_manifest(folder / "list.csv")[0].start == 1.5


@pytest.mark.parametrize("text", ["one\ntwo, three", "one, two\nthree\n", 'one\n"two", three'])
def test_a_quoted_transcript_may_span_lines(folder, text):
    with (folder / "list.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["path", "text"], ["b.wav", text], ["noisy.wav", "four"]])
    assert [entry.words for entry in read_manifest(folder / "list.csv")] == [tuple(text.split()), ("four",)]


def _levels(manifest):
    return [float(item.waveform[0]) for item in from_manifests(8000, manifest, manifest, manifest).train]


@pytest.mark.parametrize(
    ("left", "right"), [("A", "B"), ("a", "b"), (0, 1), (1, 2), ("left", "right"), (0.0, 1.0), ("ch1", "ch2")]
)
def test_each_side_of_a_call_gets_its_own_transcript(folder, left, right):
    soundfile.write(folder / "call.wav", np.tile([0.125, 0.5], (8000, 1)), 8000)
    rows = f"call.wav,one,{right}\ncall.wav,two,{left}\nb.wav,split already,{right}\ncall.wav,both,\n"
    (folder / "list.csv").write_text("wav,words,channel\n" + rows)
    assert _levels(folder / "list.csv") == [0.5, 0.125, 0.25, 0.3125]


def test_a_channel_that_could_be_either_is_refused(folder):
    soundfile.write(folder / "call.wav", np.tile([0.125, 0.5], (8000, 1)), 8000)
    (folder / "list.csv").write_text("wav,words,channel\ncall.wav,one,1\n")
    with pytest.raises(ValueError, match=r"line 2: .* from 0 or from 1"):
        read_manifest(folder / "list.csv")
    (folder / "list.csv").write_text("id,wav,words,channel\na,call.wav,one,0\nb,call.wav,two,12\n")
    assert _levels(folder / "list.csv") == [0.3125, 0.3125]
    (folder / "nemo.json").write_text('{"audio_filepath": "call.wav", "text": "one", "channel_selector": [1]}')
    assert _levels(folder / "nemo.json") == [0.5]


def test_kaldi_segments_name_their_channel(folder):
    soundfile.write(folder / "call.wav", np.tile([0.125, 0.5], (8000, 1)), 8000)
    files = {"wav.scp": "r call.wav", "text": "u1 one\nu2 two", "segments": "u1 r 0 -1.00 1\nu2 r 0.5 1.4 0"}
    for name, text in files.items():
        (folder / name).write_text(text)
    assert _levels(folder) == [0.5, 0.125]


def test_nemo_paths_may_start_at_the_working_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)
    (folder / "audio/nemo.json").write_text('{"audio_filepath": "b.wav", "text": "one"}')
    assert _levels("audio/nemo.json") == [0.25]
    (folder / "audio/list.csv").write_text("path,text\nb.wav,one")
    with pytest.raises(ValueError, match="no such file"):
        _levels("audio/list.csv")


@pytest.mark.parametrize(
    ("span", "message"), [("0.2,0.95", None), ("0.2,1.05", "lasts 0.50 s"), ("0.5,0.7", "no samples after")]
)
def test_a_lazy_corpus_refuses_a_span_at_the_start_or_never(folder, span, message):
    (folder / "list.csv").write_text(f"path,text,start,end\nb.wav,one,{span}\n")
    (other := folder / "other.csv").write_text("path,text\nb.wav,one\n")
    if message is None:
        assert len(from_manifests(8000, folder / "list.csv", other, other, lazy=True).train[0].waveform) == 2400
    else:
        with pytest.raises(ValueError, match=message):
            from_manifests(8000, folder / "list.csv", other, other, lazy=True)


def test_a_lazy_corpus_refuses_an_uneven_pair_at_the_start(folder):
    (folder / "list.csv").write_text("clean,noisy,text\naudio/a é.wav,noisy.wav,one\n")
    (other := folder / "other.csv").write_text("path,text\nb.wav,one\n")
    with pytest.raises(ValueError, match="differ in length"):
        from_manifests(8000, folder / "list.csv", other, other, lazy=True)


def test_an_enormous_manifest_is_refused_unread(tmp_path):
    with (tmp_path / "list.csv").open("wb") as file:
        file.truncate(3 << 30)
    with pytest.raises(ValueError, match="more than 2 GiB"):
        read_manifest(tmp_path / "list.csv")


def in_format(folder, kind, text, note=""):
    """A manifest of two rows, of which the second has that text, and that note in a place that is never used."""
    rows = [{"id": "u1", "text": "one", "note": ""}, {"id": "u2", "text": text, "note": note}]
    if kind == "kaldi":
        (folder / "wav.scp").write_text("u1 b.wav\nu2 b.wav\n")
        (folder / "text").write_text(f"u1 one\nu2 {text}\n")
        (folder / "utt2spk").write_text(f"u1 bo\nu3 {note}\n")
        return folder
    if kind == "cuts":
        recording = {"sources": [{"type": "file", "channels": [0], "source": "b.wav"}]}
        span = {"start": 0, "duration": 0.1}
        rows = [span | {"id": row["id"], "recording": recording, "supervisions": [span | row]} for row in rows]
    else:
        rows = [row | {"path": "b.wav"} for row in rows]
    if kind in ("csv", "tsv"):
        lines = ["\t,"[kind == "csv"].join(cells) for cells in (rows[0], *(row.values() for row in rows))]
    else:
        lines = [json.dumps(rows)] if kind == "json" else map(json.dumps, rows)
    (path := folder / f"long.{kind}").write_text("\n".join(lines))
    return path


@pytest.mark.parametrize("kind", ["csv", "tsv", "jsonl", "json", "kaldi", "cuts"])
def test_a_transcript_and_a_line_have_a_limit(folder, kind):
    longest = 131_072 if kind in ("csv", "tsv") else 1_000_000
    assert len(read_manifest(in_format(folder, kind, "a " * (longest // 2 - 1) + "aa"))[1].words) == longest // 2
    for text in ("a" * (longest + 1), "a " * 10_000_000):
        with pytest.raises(ValueError, match=r"(line|item) [23]: .*limit"):
            read_manifest(in_format(folder, kind, text))
    noted = in_format(folder, kind, "two", "a" * 16_000_000)
    if kind == "json":  # As json.dump writes any large corpus.
        assert len(read_manifest(noted)) == 2
    else:
        with pytest.raises(ValueError, match=r"line [23]: the line has 16,000,\d+ characters"):
            read_manifest(noted)
