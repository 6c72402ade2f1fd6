import json

import numpy as np
import pytest
import soundfile

from torch_robust.data import from_manifests, read_manifest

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
    "semicolons": CLEAN.replace(",", ";").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "header case": CLEAN.replace("path,text,speaker", " Path ,TEXT,Speaker ID").encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n").encode(),
    "title": f"My corpus, take 2\nsep=,\n{CLEAN}".encode(),
    "Windows": CLEAN.replace("\n", "\r\n").replace("/", "\\").encode(),
    "decomposed accents": CLEAN.replace("é", "e\u0301").encode(),
    "padding with NUL": CLEAN.replace("two", "two\0\0").encode(),
    "quotes": CLEAN.replace("one two", '"one  two"').encode(),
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
        (b"name,label\na,b\n", "no header row"),
        (b"path,text\n", "lists no utterances"),
        (b"path,text\n\nb.wav,one, two\n", "line 3: 3 cells under 2 columns"),
        (b'path,text\nb.wav,"one\nc.wav,two\n', "line 2: a quote opens"),
        (b"path,text\n,one\n", "line 2: the path is missing"),
        (b"path,text\nb.wav,one\nb.wav,two\n", "line 3.*already listed.*line 2"),
        (b"path,text,start\nb.wav,one,soon\n", "line 2: start is 'soon'"),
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
