import gc
import io
import math
import os
import socket
import struct
import tracemalloc
import warnings
import weakref

import av
import numpy as np
import pytest
import soundfile
import torch
from scipy.io import wavfile

from tests.helpers import python, snr_db
from tests.recordings import encode, sweep
from torch_robust.data import read_audio
from torch_robust.data.audio import AudioError, audio_files, ffmpeg, open_audio


def tone(rate, seconds=0.5):
    return 0.5 * torch.sin(2 * math.pi * 440 * torch.arange(round(seconds * rate), dtype=torch.float64) / rate).float()


@pytest.mark.parametrize(
    ("container", "subtype", "rate", "least_db"),
    [
        ("WAV", "PCM_U8", 8000, 30),
        ("WAV", "PCM_24", 44100, 60),
        ("WAV", "DOUBLE", 11025, 60),
        ("WAV", "ULAW", 8000, 30),
        ("FLAC", "PCM_16", 48000, 60),
        ("OGG", "VORBIS", 22050, 20),
        ("MP3", "MPEG_LAYER_III", 16000, 15),
        ("NIST", "PCM_16", 16001, 50),
    ],
)
def test_the_content_decides_the_format(tmp_path, container, subtype, rate, least_db):
    path = tmp_path / "Café au lait.RAW"
    with path.open("wb") as file:
        soundfile.write(file, tone(rate).numpy(), rate, subtype, format=container)
    assert snr_db(read_audio(path, 16000)[500:7500], tone(16000)[500:7500]) > least_db


def test_channels_are_averaged_and_spans_are_exact(tmp_path):
    samples = np.random.default_rng(0).uniform(-1, 1, (8000, 3)).astype(np.float32)
    soundfile.write(tmp_path / "a.wav", samples, 8000, "FLOAT")
    assert np.allclose(read_audio(tmp_path / "a.wav", 8000, start=0.25, end=0.5), samples[2000:4000].mean(1))
    with pytest.raises(AudioError, match=r"lasts 1\.00 s, but 2\.00 s"):
        read_audio(tmp_path / "a.wav", 8000, end=2)


SWEEP = sweep(16000, 5)


def written(container, subtype, samples=SWEEP, **settings):
    file = io.BytesIO()
    soundfile.write(file, samples, 16000, subtype, format=container, **settings)
    return file.getvalue()


def decoded(tmp_path, content, name="sound", **settings):
    (tmp_path / name).write_bytes(content)
    return read_audio(tmp_path / name, 16000, **settings)


@pytest.fixture(autouse=True)
def _no_stray_warning():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*/sound", UserWarning)
        yield


@pytest.mark.parametrize(
    ("container", "codec", "settings", "delay", "least_db"),
    [
        ("ipod", "aac", {}, 0, 20),
        ("mp4", "aac", {"video": True}, 0, 20),
        ("ipod", "alac", {}, 0, 80),
        ("webm", "libopus", {"piped": True}, 0, 15),
        ("wav", "g722", {}, 22, 20),
        ("g722", "g722", {}, 22, 20),
        ("wv", "wavpack", {}, 0, 40),
        ("ogg", "flac", {}, 0, 80),
        ("mp3", "libmp3lame", {}, 0, 20),
        ("mp3", "libmp3lame", {"piped": True, "variable": True}, 1105, 20),
        ("wav", "libmp3lame", {"variable": True}, 1105, 20),
    ],
)
def test_compressed_files_are_read_whole(tmp_path, container, codec, settings, delay, least_db):
    found = decoded(tmp_path, encode(SWEEP, 16000, container, codec, **settings), f"sound.{container}")
    assert 0 <= len(found) - len(SWEEP) <= 2 * delay
    assert snr_db(found[delay : delay + 79000], torch.from_numpy(SWEEP[:79000])) > least_db


@pytest.mark.parametrize(("container", "codec"), [("ipod", "alac"), ("wav", "g722")])
def test_a_tag_that_is_not_utf8_does_no_harm(tmp_path, container, codec):
    content = encode(SWEEP, 16000, container, codec, title="Cafe noir")
    latin = content.replace(b"Cafe noir", "Café noir".encode("latin-1"))
    assert latin != content
    assert torch.equal(decoded(tmp_path, latin), decoded(tmp_path, content))


@pytest.mark.parametrize(
    "write",
    [
        lambda samples: encode(samples, 16000, "mp3", "libmp3lame"),
        lambda samples: encode(samples, 16000, "mp3", "libmp3lame") + b"TAG" + bytes(125),
        lambda samples: written("OGG", "VORBIS", samples),
        lambda samples: written("OGG", "OPUS", samples),
        lambda samples: written("FLAC", "PCM_16", samples),
        lambda samples: written("FLAC", "PCM_16", samples) + b"TAG" + bytes(125),
        lambda samples: written("WAV", "PCM_16", samples),
    ],
)
def test_joined_files_are_read_one_after_the_other(tmp_path, write):
    first, second = write(SWEEP[:30000]), write(SWEEP[30000:])
    expected = torch.cat([decoded(tmp_path, first), decoded(tmp_path, second)])
    assert len(expected) == len(SWEEP) and torch.equal(decoded(tmp_path, first + second), expected)
    assert torch.equal(decoded(tmp_path, first + second, start=1.5, end=3), expected[24000:48000])
    assert torch.equal(decoded(tmp_path, first + second, start=4), expected[64000:])


def test_asking_for_a_length_that_no_header_gives_uses_up_no_samples(tmp_path):
    (tmp_path / "sound").write_bytes(2 * written("WAV", "FLOAT"))
    with open_audio(tmp_path / "sound") as recording:
        assert recording.rough_seconds() == 10
        assert np.array_equal(recording.read()[:, 0], np.tile(SWEEP, 2))


def test_a_closed_recording_holds_no_samples(tmp_path):
    (tmp_path / "sound").write_bytes(written("WAV", "FLOAT"))
    with open_audio(tmp_path / "sound") as recording:
        samples = weakref.ref(recording.read().base)
    assert samples() is None


def test_joined_mp3s_without_tags_lose_nothing(tmp_path):
    assert 0 <= len(decoded(tmp_path, 2 * written("MP3", "MPEG_LAYER_III"))) - 2 * len(SWEEP) < 2500


@pytest.mark.parametrize("claimed", [0, 20000, 2**31 - 2])
@pytest.mark.parametrize(
    ("container", "settings", "mark", "offset", "layout"),
    [
        ("WAV", {}, b"data", 4, "<I"),
        ("WAVEX", {}, b"data", 4, "<I"),
        ("WAV", {"endian": "BIG"}, b"data", 4, ">I"),
        ("RF64", {}, b"ds64", 16, "<Q"),
        ("W64", {}, b"data", 16, "<Q"),
        ("AIFF", {}, b"SSND", 4, ">I"),
        ("AU", {}, b".snd", 8, ">I"),
        ("CAF", {}, b"data", 4, ">Q"),
        ("FLAC", {}, b"fLaC", 22, ">I"),
    ],
)
def test_a_wrong_length_in_the_header_costs_no_samples(tmp_path, claimed, container, settings, mark, offset, layout):
    content = bytearray(written(container, "PCM_16", **settings))
    struct.pack_into(layout, content, content.index(mark) + offset, claimed)
    with warnings.catch_warnings(action="ignore"):
        assert np.allclose(decoded(tmp_path, content), SWEEP, atol=1e-4)
        assert np.allclose(decoded(tmp_path, content, start=3, end=4), SWEEP[48000:64000], atol=1e-4)


@pytest.mark.parametrize("samples", [SWEEP[:0], SWEEP[:999]])
@pytest.mark.parametrize("tail", [b"LIST" + struct.pack("<I", 4000) + b"INFO" * 1000, b"TAG" + b"title" * 25])
def test_what_follows_the_samples_of_a_wav_is_not_sound(tmp_path, samples, tail):
    assert len(decoded(tmp_path, written("WAV", "PCM_U8", samples) + tail)) == len(samples)


@pytest.mark.parametrize(
    "content",
    [written("MP3", "MPEG_LAYER_III"), written("OGG", "VORBIS"), encode(SWEEP, 16000, "ipod", "aac")],
    ids=["mp3", "vorbis", "aac"],
)
def test_a_span_of_a_lossy_file_is_that_of_the_whole(tmp_path, content):
    assert torch.equal(decoded(tmp_path, content, start=3.3, end=4.9), decoded(tmp_path, content)[52800:78400])


@pytest.mark.parametrize(
    ("container", "codec"), [("mp3", "libmp3lame"), ("ipod", "aac"), ("webm", "libopus"), ("ogg", "libopus")]
)
def test_a_hole_in_a_lossy_file_is_reported(tmp_path, container, codec):
    content = bytearray(encode(SWEEP, 16000, container, codec))
    middle = len(content) // 2
    content[middle : middle + 900] = np.random.default_rng(0).bytes(900)
    with pytest.warns(UserWarning, match="sound: .*(damaged|gaps)"):
        assert snr_db(decoded(tmp_path, content)[:16000], torch.from_numpy(SWEEP[:16000])) > 15


def test_memory_does_not_grow_with_the_length(tmp_path):
    (tmp_path / "long.mp3").write_bytes(60 * encode(SWEEP, 16000, "mp3", "libmp3lame"))
    tracemalloc.start()
    with open_audio(tmp_path / "long.mp3") as recording:
        for _ in recording.blocks(1):
            pass
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert recording.position == 60 * len(SWEEP) and peak < recording.position  # A quarter of its bytes.


@pytest.mark.parametrize(
    "playlist",
    [
        "#EXTM3U\n#EXT-X-TARGETDURATION:5\n#EXTINF:5,\n{folder}/real.mp3\n#EXT-X-ENDLIST\n",
        "#EXTM3U\n#EXT-X-TARGETDURATION:5\n#EXTINF:5,\nhttp://127.0.0.1:{port}/real.mp3\n#EXT-X-ENDLIST\n",
        "ffconcat version 1.0\nfile real.mp3\n",
    ],
)
def test_a_playlist_is_not_followed(tmp_path, monkeypatch, playlist):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "real.mp3").write_bytes(encode(SWEEP, 16000, "mp3", "libmp3lame"))
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        with pytest.raises(AudioError, match="cannot be read as audio"):
            decoded(tmp_path, playlist.format(folder=tmp_path, port=server.getsockname()[1]).encode(), "list.m3u8")
        with pytest.raises(BlockingIOError):
            server.accept()


@pytest.mark.parametrize("gain", [-1.0, -0.8, -1.2])
def test_an_inverted_channel_does_not_cancel_the_other(tmp_path, gain):
    content = written("WAV", "FLOAT", np.stack([SWEEP, gain * SWEEP], 1))
    assert np.allclose(decoded(tmp_path, content), (1 - gain) / 2 * SWEEP, atol=1e-6)
    assert np.allclose(decoded(tmp_path, content, channel=1), gain * SWEEP)
    with pytest.raises(AudioError, match="no channel 2; choose from 0 to 1"):
        decoded(tmp_path, content, channel=2)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda path: None, "no such file"),
        (lambda path: path.mkdir(), "not a regular file"),
        (lambda path: path.touch(), "empty"),
        (lambda path: path.write_text("words " * 99), "cannot be read as audio"),
        (lambda path: soundfile.write(path, np.zeros(9), 1234), "1234 Hz"),
        (lambda path: soundfile.write(path, np.zeros(9), 2_000_000), "2000000 Hz"),
        (lambda path: soundfile.write(path, np.zeros((9, 40)), 8000), "40 channels"),
        (lambda path: soundfile.write(path, np.full(9, np.nan), 8000, "FLOAT"), "NaN"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, write, cause):
    write(tmp_path / "bad.wav")
    with pytest.raises(AudioError, match=f"bad.wav.*{cause}"):
        read_audio(tmp_path / "bad.wav", 8000)


def test_folders_are_searched_at_any_depth_and_in_any_case(tmp_path):
    for name in ("a.WAV", "deep/er/b.Flac", "._a.wav", ".git/c.wav", "notes.txt"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    assert audio_files(tmp_path) == [tmp_path / "a.WAV", tmp_path / "deep/er/b.Flac"]


def test_links_are_followed_and_cycles_survived(tmp_path):
    for name in ("in/own/a.wav", "elsewhere/b.wav", "not asked for.wav"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    links = {"in/linked": "elsewhere", "in/again": "in/own", "in/own/loop": "in", "in/up": ".", "elsewhere/back": "in"}
    for link, target in links.items():
        (tmp_path / link).symlink_to(tmp_path / target)
    assert audio_files(tmp_path / "in") == [tmp_path / "in/linked/b.wav", tmp_path / "in/own/a.wav"]


def test_real_files_agree_with_scipy(recordings):
    for name in ("44100Hz-le-1ch-4bytes", "44100Hz-2ch-32bit-float-be", "48000Hz-2ch-64bit-float-le-wavex"):
        path = recordings / "formats" / "scipy" / f"test-{name}.wav"
        rate, samples = wavfile.read(path)
        expected = samples.reshape(len(samples), -1).mean(1) / (2**31 if samples.dtype.kind == "i" else 1)
        assert np.allclose(read_audio(path, rate), expected, atol=1e-6)
    assert read_audio(recordings / "formats/lhotse/stereo.sph", 8000).any()


@pytest.mark.parametrize("layout", ["mono", "stereo", "7.1"])
@pytest.mark.parametrize("name", ["u8", "s16", "s16p", "s32", "s32p", "s64", "flt", "fltp", "dblp"])
def test_frames_convert_as_in_ffmpeg(name, layout):
    samples = np.random.default_rng(0).uniform(-1, 1, (1, 8 * 99)).astype(np.float32)
    frame = av.AudioFrame.from_ndarray(samples, format="flt", layout=layout)
    frame.sample_rate = 8000
    (frame,) = av.AudioResampler(name).resample(frame)
    (expected,) = av.AudioResampler("flt").resample(frame)
    assert np.allclose(ffmpeg._samples(frame).ravel(), expected.to_ndarray()[0], atol=1e-7)
    del expected
    gc.collect()  # Or a later test's worker would meet the resamplers.


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_worker_can_be_forked_after_a_compressed_file_was_read(tmp_path):
    (tmp_path / "a.mp3").write_bytes(encode(SWEEP, 16000, "mp3", "libmp3lame"))
    (tmp_path / "a.m4a").write_bytes(encode(SWEEP, 16000, "ipod", "alac"))
    program = """
import gc, os, signal
from torch_robust.data import read_audio
gc.disable()
read_audio("a.mp3", 16000), read_audio("a.m4a", 16000, end=1)
if os.fork() == 0:
    signal.alarm(30)
    gc.collect()
    os._exit(0)
print(os.wait()[1])
"""
    assert python("-c", program, cwd=tmp_path).strip() == "0"


@pytest.mark.parametrize("scale", [2**15, 2**23, 2**31])
@pytest.mark.parametrize(("name", "subtype"), [("a.wav", "FLOAT"), ("a.aiff", "DOUBLE"), ("a.mka", "pcm_f32le")])
def test_floats_on_an_integers_scale_are_read_at_full_scale_one(name, subtype, scale, tmp_path):
    samples = 0.1 * np.random.default_rng(0).standard_normal(24000, np.float32)
    samples[:8000] *= 1e-5  # Alone, this span would not show the scale.
    path = tmp_path / name
    if name == "a.mka":
        path.write_bytes(encode(np.float32(scale) * samples[:, None], 8000, "matroska", subtype))
    else:
        soundfile.write(path, scale * samples, 8000, subtype)
    for end in (1, 3):
        with pytest.warns(UserWarning, match=f"divided by {scale}"):
            assert np.array_equal(read_audio(path, 8000, end=end), samples[: 8000 * end])


@pytest.mark.filterwarnings("error")
def test_floats_with_loud_peaks_are_left_as_they_are(tmp_path):
    samples = np.random.default_rng(0).standard_normal(8000, np.float32)
    samples[99] = 30000
    soundfile.write(tmp_path / "a.wav", samples, 8000, "FLOAT")
    assert np.array_equal(read_audio(tmp_path / "a.wav", 8000), samples)
