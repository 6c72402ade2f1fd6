"""What the outputs of ``enhance`` keep of their inputs: speakers, tags, time, level and manifests."""

import gzip
import json
import struct
import warnings
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile
from scipy.io import wavfile

from tests.commands.test_enhance import names, write
from tests.recordings import beep_times, beeps, mux, sweep
from torch_robust.cli import main
from torch_robust.commands.enhance import levels
from torch_robust.data import from_manifests, read_manifest
from torch_robust.data.audio import ffmpeg, wav


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def enhance(*arguments, output="out"):
    """The samples pass through unchanged."""
    return main(
        ["enhance", "--device", "cpu", "--model", "live", "--dry", "1", "--output", output, *map(str, arguments)]
    )


def by_speaker(path):
    """FFmpeg's view: the loudness of each named channel, and the tags."""
    with av.open(str(path)) as file:
        frames = list(file.decode(audio=0))
        samples = np.concatenate([ffmpeg._samples(frame) for frame in frames]).T
        speakers = [channel.name for channel in frames[0].layout.channels]
        deviations = samples.std(1) / samples.std(1).max()
        return dict(zip(speakers, deviations.tolist(), strict=True)), file.metadata


def surround(channels):
    return sweep(48000, 0.5)[:, None] * np.linspace(0.3, 1, channels, dtype=np.float32)


@pytest.mark.parametrize("channels", [3, 4, 5, 6, 7, 8])
@pytest.mark.parametrize("subtype", ["VORBIS", "OPUS"])
def test_each_channel_of_an_ogg_file_keeps_its_speaker(channels, subtype):
    path = write(Path("a.ogg"), surround(channels), 48000, subtype)
    assert enhance(path) == 0
    samples = soundfile.read(path)[0]
    vorbis = {3: "FL FC FR", 4: "FL FR BL BR", 5: "FL FC FR BL BR", 6: "FL FC FR BL BR LFE"}
    vorbis |= {7: "FL FC FR SL SR BC LFE", 8: "FL FC FR SL SR BL BR LFE"}
    expected = dict(zip(vorbis[channels].split(), samples.std(0) / samples.std(0).max(), strict=True))
    if subtype == "VORBIS":
        assert by_speaker(path)[0] == pytest.approx(expected, abs=0.01)
    assert by_speaker("out/a.wav")[0] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("container", "codec", "layout", "channels"),
    [
        ("ac3", "ac3", "5.1(side)", 6),
        ("flac", "flac", "2.1", 3),
        ("wav", "pcm_s24le", "4.0", 4),
        ("mp4", "aac", "5.1", 6),
    ],
)
def test_a_declared_layout_is_kept(container, codec, layout, channels):
    Path("a.bin").write_bytes(mux(container, codec, [(surround(channels), 0)], layout=layout))
    assert enhance("a.bin") == 0
    assert by_speaker("out/a.wav")[0] == pytest.approx(by_speaker("a.bin")[0], abs=0.01)


@pytest.mark.parametrize(
    ("container", "codec"),
    [("wav", "pcm_s16le"), ("flac", "flac"), ("mp3", "libmp3lame"), ("ogg", "libopus"), ("ipod", "aac")],
)
def test_tags_are_kept(container, codec):
    tags = {"title": "Café 会議", "artist": "Ann", "comment": "odd"}
    Path("a.bin").write_bytes(mux(container, codec, [(sweep(48000, 0.2), 0)], tags=tags))
    assert enhance("a.bin") == 0
    assert tags.items() <= by_speaker("out/a.wav")[1].items()
    with soundfile.SoundFile("out/a.wav") as file, warnings.catch_warnings(action="error"):
        assert file.title == tags["title"] and len(wavfile.read("out/a.wav")[1]) == file.frames


def test_the_chunks_of_a_broadcast_wav_are_kept_wherever_they_stand():
    path = write(Path("a.wav"), sweep(48000, 0.2), 48000)
    bodies = {b"bext": struct.pack("<256s82xQ256x", b"Scene 4", 5 << 32), b"iXML": b"<BWFXML/>", b"cue ": bytes(28)}
    chunks = [name + struct.pack("<I", len(body)) + body + bytes(len(body) % 2) for name, body in bodies.items()]
    content = path.read_bytes()[8:] + b"".join(chunks)
    path.write_bytes(b"RIFF" + struct.pack("<I", len(content)) + content)
    assert enhance(path) == 0 and all(chunk in Path("out/a.wav").read_bytes() for chunk in chunks)
    assert by_speaker("out/a.wav")[1]["time_reference"] == str(5 << 32)


@pytest.mark.parametrize(
    ("timecode", "frame_rate", "seconds"),
    [("01:00:00:05", 25, 3600.2), ("00:10:00;00", Fraction(30000, 1001), 17982 * 1001 / 30000)],
)
def test_a_video_keeps_its_timecode_its_clock_and_the_chosen_track(timecode, frame_rate, seconds):
    tracks = [(beeps(48000, 1, 0.2), 2), (beeps(48000, 1, 0.7), 2)]
    Path("a.mov").write_bytes(
        mux("mov", "aac", tracks, picture_at=0, frame_rate=frame_rate, tags={"timecode": timecode})
    )
    assert enhance("a.mov", "--track", 1) == 0
    assert int(by_speaker("out/a.wav")[1]["time_reference"]) / 48000 == pytest.approx(seconds)
    assert beep_times(*soundfile.read("out/a.wav")) == pytest.approx([2.7], abs=0.03)


def test_a_file_past_4_gb_is_rf64():
    samples = 3 << 29
    with Path("a.wav").open("wb") as file:
        file.write(wav.header(48000, 2, 24, samples))
        file.truncate(file.tell() + 6 * samples)
    assert (soundfile.info("a.wav").format, soundfile.info("a.wav").frames) == ("RF64", samples)


@pytest.mark.parametrize("bits", [16, 24])
def test_samples_are_rounded_as_libsndfile_rounds_them(bits):
    samples = np.random.default_rng(0).uniform(-1.1, 1.1, (1000, 2)).astype(np.float32)
    soundfile.write("a.wav", samples, 8000, f"PCM_{bits}")
    assert wav.header(8000, 2, bits, 1000) + wav.pcm(samples, bits) == Path("a.wav").read_bytes()


@pytest.mark.parametrize("block", [7, 1000])
def test_an_overload_lowers_only_its_own_moment_and_is_not_clipped(monkeypatch, block):
    monkeypatch.setattr(levels, "_BLOCK", block)
    samples = np.stack([sweep(16000, 1.7)] * 2, 1)
    samples[16000:24000, 0] *= 4
    assert enhance(write(Path("a.wav"), samples, subtype="FLOAT")) == 0
    found = soundfile.read("out/a.wav")[0]
    assert np.allclose(np.delete(found, np.s_[14400:25600], 0), np.delete(samples, np.s_[14400:25600], 0), atol=1e-5)
    assert np.allclose(found[:, 1], samples[:, 1], atol=1e-5) and 0.99 < np.abs(found).max() < 1
    loud = np.flatnonzero(np.abs(samples[:, 0]) > 0.05)
    assert np.abs(np.diff(found[loud, 0] / samples[loud, 0])).max() < 0.005  # The gain never jumps.


MANIFESTS = {
    "list.csv": 'My corpus\nid,text,path,start,end,mood\nu,"one,\ntwo",a/x.flac,0.25,0.5,"glad"\nv,three,b/x.flac,,,\n',
    "list.tsv": 'client_id\tsentence\tpath\nann\t"Yes," she said\tc.flac\nbo\t"No"\ta/x.flac\n',
    "pairs.csv": "clean;noisy;text\na/x.flac;b/x.flac;one\n",
    "calls.csv": "ID,wav,words,channel\nl,$root/call.ogg,one,B\nr,$root/call.ogg,two,C\n",
    "nemo.json": '{"audio_filepath": "in/a/x.flac", "text": "é", "offset": 0.5, "duration": 0.25}\n',
    "brain.json": json.dumps({"u": {"wav": {"file": "{root}/a/x.flac", "start": 80, "stop": 800}, "wrd": "one"}}),
    "nested.json": json.dumps({"u": {"wav": {"file": "in/a/x.flac"}, "wrd": "one"}}),
    "far.jsonl.gz": '{"path": "../far/x.flac", "text": "one"}\n{"path": "../away/x.flac", "text": "two"}\n',
}


@pytest.fixture
def corpus():
    for index, name in enumerate(["in/a/x", "in/b/x", "in/clips/c", "far/x", "away/x"]):
        write(Path(f"{name}.flac"), sweep(8000, 1) / (1 + index), 8000)
    write(Path("in/call.ogg"), surround(3)[::6], 8000)
    return Path("in")


def assert_alike(manifest, twin):
    """The same utterances, now from cleaned files."""
    before, after = (from_manifests(8000, path, path, path).test for path in (manifest, twin))
    for old, new, entry in zip(before, after, read_manifest(twin), strict=True):
        assert old.words == new.words and np.allclose(old.waveform, new.waveform, atol=1e-4)
        assert (entry.noisy or entry.path).resolve().is_relative_to(Path("out").resolve())


@pytest.mark.parametrize("name", MANIFESTS)
def test_a_manifest_gets_a_twin_that_lists_the_cleaned_audio(corpus, name):
    content = MANIFESTS[name].encode()
    (corpus / name).write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
    assert enhance(corpus / name) == 0 and enhance(corpus / name, "--resume") == 0
    assert_alike(corpus / name, Path("out", name))
    if name in ("list.csv", "list.tsv", "calls.csv"):
        assert Path("out", name).read_text() == MANIFESTS[name].replace(".flac", ".wav").replace(".ogg", ".wav")


def test_a_kaldi_folder_keeps_its_tables_but_not_its_features(corpus):
    tables = {"text": "u one\n", "segments": "u r 0.25 0.5\n", "spk2utt": "ann u\n"}
    for name, text in (tables | {"wav.scp": "r far/x.flac\nunused away/x.flac\n", "feats.scp": "u a.ark:5\n"}).items():
        Path("data").mkdir(exist_ok=True)
        Path("data", name).write_text(text)
    assert enhance("data") == 0
    assert_alike("data", "out")
    assert names(Path("out")) == ["segments", "spk2utt", "text", "wav.scp", "x_flac.wav", "x_flac_2.wav"]
    assert all(Path("out", name).read_text() == text for name, text in tables.items())


def test_lhotse_loads_the_cleaned_twins_of_its_manifests(corpus):
    lhotse = pytest.importorskip("lhotse")
    recordings = lhotse.RecordingSet.from_recordings([lhotse.Recording.from_file("in/a/x.flac")])
    supervisions = lhotse.SupervisionSet.from_segments([lhotse.SupervisionSegment("u", "x", 0.25, 0.5, text="one")])
    cuts = lhotse.CutSet.from_manifests(recordings, supervisions)
    for name, manifest in {"recordings": recordings, "supervisions": supervisions, "cuts": cuts}.items():
        manifest.to_file(corpus / f"{name}.jsonl.gz")
    assert enhance("in/supervisions.jsonl.gz", "in/cuts.jsonl.gz") == 0
    assert_alike("in/supervisions.jsonl.gz", "out/supervisions.jsonl.gz")
    (cut,) = lhotse.load_manifest("out/cuts.jsonl.gz")
    assert cut.recording.sources[0].source.endswith("out/a/x.wav")
    assert np.allclose(cut.load_audio()[0], sweep(8000, 1), atol=1e-4)


def test_two_manifests_in_turn_keep_their_own_audio(corpus):
    for name in ("far", "away"):
        Path(name, f"{name}.csv").write_text("path,text\nx.flac,one\n")
        assert enhance(f"{name}/{name}.csv", "--overwrite") == 0
    for name in ("far", "away"):
        assert_alike(f"{name}/{name}.csv", f"out/{name}.csv")


def test_no_manifest_is_written_with_a_row_missing_or_over_another(corpus, capsys):
    (corpus / "list.csv").write_text("path,text\na/x.flac,one\ngone.flac,two\n")
    assert enhance("in/list.csv") == 1 and names(Path("out")) == ["a/x.wav"]
    assert "1 of its recordings are not cleaned" in capsys.readouterr().err
    Path("out/list.csv").write_text("mine")
    assert enhance("in/list.csv", "--resume") == 1 and "list.csv exists already" in capsys.readouterr().err
    assert enhance("in/list.csv", "--overwrite", output="in") == 1
    assert "its output would replace it" in capsys.readouterr().err


def test_the_clean_side_of_a_pair_is_never_replaced(corpus):
    before = write(Path("out/x.wav"), sweep(8000, 1), 8000).read_bytes()
    (corpus / "pairs.csv").write_text("clean,noisy,text\n../out/x.wav,../away/x.flac,one\n")
    assert enhance("in/pairs.csv", "--overwrite") == 1 and Path("out/x.wav").read_bytes() == before


def test_channels_that_a_manifest_counts_stay_in_order_whatever_else_lists_them(corpus):
    (corpus / "calls.csv").write_text(MANIFESTS["calls.csv"])
    assert enhance("in/call.ogg", "in/calls.csv") == 0 and enhance("in/call.ogg", "--resume") == 0
    assert_alike("in/calls.csv", "out/calls.csv")


def test_a_kaldi_table_of_other_data_is_not_adopted(corpus, capsys):
    for name, text in {"data/wav.scp": "r far/x.flac\n", "out/segments": "r other 0 1\n"}.items():
        Path(name).parent.mkdir()
        Path(name).write_text(text)
    assert enhance("data", "--overwrite") == 1 and "segments is of other data" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("table", "output"), [("r sox x.flac |", "out"), ("r /gone/x.flac", "out"), ("r x.flac", "far")]
)
def test_a_folder_of_audio_is_cleaned_whatever_its_kaldi_tables_say(corpus, capsys, table, output):
    Path("far/wav.scp").write_text(table)
    assert enhance("far", output=output) == 0 and Path(output, "x.wav").exists()
    assert "warning" in capsys.readouterr().err and Path("far/wav.scp").read_text() == table
