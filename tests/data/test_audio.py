import math

import numpy as np
import pytest
import soundfile
import torch
from scipy.io import wavfile

from tests.helpers import snr_db
from torch_robust.data import read_audio
from torch_robust.data.audio import AudioError, audio_files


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


def test_real_files_agree_with_scipy(recordings):
    for name in ("44100Hz-le-1ch-4bytes", "44100Hz-2ch-32bit-float-be", "48000Hz-2ch-64bit-float-le-wavex"):
        path = recordings / "formats" / "scipy" / f"test-{name}.wav"
        rate, samples = wavfile.read(path)
        expected = samples.reshape(len(samples), -1).mean(1) / (2**31 if samples.dtype.kind == "i" else 1)
        assert np.allclose(read_audio(path, rate), expected, atol=1e-6)
    assert read_audio(recordings / "formats/lhotse/stereo.sph", 8000).any()
