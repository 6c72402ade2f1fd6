"""A container's clock, tracks and damage, and interruptions while it is read."""

import errno
import io
import multiprocessing
import os
import signal

import numpy as np
import pytest
import soundfile
from torch.utils.data import DataLoader

from tests.recordings import beep_times, beeps, encode, mux, sweep
from torch_robust.data import read_audio
from torch_robust.data.audio import AudioError, open_audio
from torch_robust.data.audio.parts import Part


@pytest.fixture
def read(tmp_path):
    def read(content, track=None):
        (tmp_path / "sound").write_bytes(content)
        with open_audio(tmp_path / "sound", track) as recording:
            return recording.read(), recording.rate, " ".join(recording.warnings)

    return read


def written(samples, rate, container, subtype):
    file = io.BytesIO()
    soundfile.write(file, samples, rate, subtype, format=container)
    return file.getvalue()


@pytest.mark.parametrize(("picture", "sound"), [(0, 2), (0, 0.08), (10, 11), (1, 0)])
@pytest.mark.parametrize(
    ("container", "codec"), [("mp4", "aac"), ("matroska", "flac"), ("webm", "libopus"), ("mpegts", "ac3")]
)
def test_sound_keeps_its_time_beside_the_picture(read, container, codec, picture, sound):
    samples, rate, warnings = read(mux(container, codec, [(beeps(48000, 2, 0.5), sound)], picture_at=picture))
    assert beep_times(samples[:, 0], rate) == pytest.approx([0.5 + max(0, sound - picture)], abs=0.03)
    assert not warnings


@pytest.mark.parametrize(("container", "codec"), [("webm", "libopus"), ("matroska", "aac"), ("mpegts", "ac3")])
@pytest.mark.parametrize("every", [7, 25, 200])
def test_short_gaps_become_silence(read, container, codec, every):
    content = mux(container, codec, [(beeps(48000, 8, 1, 7.5), 0)], keep=lambda index: index % every != 5)
    samples, rate, warnings = read(content)
    assert beep_times(samples[:, 0], rate) == pytest.approx([1, 7.5], abs=0.045)
    assert len(samples) / rate == pytest.approx(8, abs=0.045) and "gaps" in warnings


def test_jitter_is_no_gap(read):
    track = [(beeps(48000, 8, 1, 7.5), 0)]
    samples, _, warnings = read(mux("webm", "libopus", track, jitter=0.018))
    assert np.array_equal(samples, read(mux("webm", "libopus", track))[0]) and not warnings


def test_a_clock_that_starts_again_hides_no_later_gap(read):
    first = mux("mpegts", "ac3", [(beeps(48000, 3.2), 0)])
    second = mux("mpegts", "ac3", [(beeps(48000, 3, 2.5), 0)], keep=lambda index: not 40 <= index < 60)
    samples, rate, _ = read(first + second)
    assert beep_times(samples[:, 0], rate) == pytest.approx([5.7], abs=0.045)


def test_the_clock_of_another_programme_is_no_lead(read):
    samples, rate, _ = read(mux("mpegts", "ac3", [(beeps(48000, 2, 0.5), 40), (beeps(48000, 2), 0)], picture_at=0), 0)
    assert beep_times(samples[:, 0], rate) == pytest.approx([0.5], abs=0.03)


def test_an_inverted_channel_of_a_later_part_does_not_cancel_the_other(read):
    sound = beeps(8000, 1, 0.5)
    parts = (written(part, 8000, "WAV", "FLOAT") for part in (sound, np.stack([sound, -sound], 1)))
    assert np.allclose(read(b"".join(parts))[0][:, 0], np.tile(sound, 2))


@pytest.mark.parametrize("is_gone", [False, True])
@pytest.mark.parametrize("page", [2, 3])
@pytest.mark.parametrize("subtype", ["VORBIS", "OPUS"])
def test_words_after_a_damaged_ogg_page_keep_their_time(read, subtype, page, is_gone):
    noise = np.random.default_rng(0).normal(0, 0.01, 128000).astype(np.float32)
    pages = written(beeps(16000, 8, 7) + noise, 16000, "OGG", subtype).split(b"OggS")
    pages[page + 1] = pages[page + 1][:300] + bytes(50) + pages[page + 1][350:]
    if is_gone:
        del pages[page + 1]
    samples, rate, warnings = read(b"OggS".join(pages))
    assert rate == 16000 and beep_times(samples[:, 0], rate) == pytest.approx([7], abs=0.045) and "silence" in warnings


@pytest.mark.parametrize("container", ["mp4", "matroska"])
def test_the_default_track_is_read_unless_another_is_picked(read, tmp_path, container):
    content = mux(container, "aac", [(beeps(48000, 2, time), 0) for time in (0.3, 0.9, 1.5)], default=1)
    for track, time in ((None, 0.9), (0, 0.3), (2, 1.5)):
        samples, rate, warnings = read(content, track)
        assert beep_times(samples[:, 0], rate) == pytest.approx([time], abs=0.03)
        assert ("only 1 was read" in warnings) == (track is None)
    assert beep_times(read_audio(tmp_path / "sound", 8000, track=2), 8000) == pytest.approx([1.5], abs=0.03)
    with pytest.raises(AudioError, match="no sound track 3; choose from 0 to 2"):
        read(content, 3)
    with pytest.raises(AudioError, match="no sound track 1; choose from 0 to 0"):
        read(written(sweep(8000, 1), 8000, "WAV", "PCM_16"), 1)


@pytest.mark.parametrize(
    "write",
    [
        lambda samples, rate: written(samples, rate, "WAV", "PCM_16"),
        lambda samples, rate: written(samples, rate, "OGG", "VORBIS"),
        lambda samples, rate: encode(samples, rate, "mp3", "libmp3lame"),
        lambda samples, rate: encode(samples, rate, "mp3", "libmp3lame", options={"id3v2_version": "0"}),
        lambda samples, rate: encode(samples, rate, "adts", "aac"),
    ],
)
@pytest.mark.parametrize("formats", [[(48000, 1), (32000, 2), (48000, 1)], [(32000, 2), (44100, 1), (48000, 2)]])
def test_a_change_of_rate_or_channels_is_converted(read, tmp_path, write, formats):
    parts = [write(np.tile(beeps(rate, 1, 0.5)[:, None], channels), rate) for rate, channels in formats]
    samples, rate, warnings = read(b"".join(parts))
    assert (rate, samples.shape[1]) == formats[0] and "converted" in warnings and "gaps" not in warnings
    for channel in samples.T:
        times = beep_times(channel, rate)
        assert times == pytest.approx([0.5, 1.5, 2.5], abs=0.16)  # Encoders pad each part.
        for time in times:
            beep = channel[round((time + 0.02) * rate) :][: rate // 20]
            assert 20 * np.abs(np.fft.rfft(beep)).argmax() == 1000 and beep.std() == pytest.approx(0.35, abs=0.05)
    with pytest.warns(UserWarning, match="converted"):
        span = read_audio(tmp_path / "sound", rate, start=2.25, channel=0)
    assert np.array_equal(span, samples[round(2.25 * rate) :, 0])


def test_the_centre_of_a_later_surround_part_reaches_stereo(read):
    surround = np.zeros((48000, 6), np.float32)
    surround[:, 2] = beeps(48000, 1, 0.5)
    stereo = mux("ac3", "ac3", [(np.zeros((48000, 2), np.float32), 0)], layout="stereo")
    samples, _, _ = read(stereo + mux("ac3", "ac3", [(surround, 0)], layout="5.1(side)"))
    assert np.abs(samples).max(0) == pytest.approx([0.354, 0.354], abs=0.03)


@pytest.mark.parametrize(("container", "codec"), [("ac3", "ac3"), ("eac3", "eac3"), ("adts", "aac")])
def test_no_hole_in_a_bare_stream_goes_unreported(read, container, codec):
    random = np.random.default_rng(0)
    content = encode(sweep(48000, 2), 48000, container, codec)
    for trial in range(30):
        start = random.integers(len(content) // 4, len(content) // 2)
        hole = bytes(512) if trial % 2 else random.bytes(512)
        samples, rate, warnings = read(content[:start] + hole + content[start + 512 :])
        assert len(samples) > 1.8 * rate
        assert "damaged" in warnings or hole == content[start : start + 512]


def _raise(error):
    raise error


@pytest.mark.parametrize(
    ("method", "fault", "expected"),
    [
        ("at", lambda: _raise(OSError(errno.EIO, "Input/output error")), (AudioError, "Input/output error")),
        ("at", lambda: _raise(MemoryError("no room")), (MemoryError, "no room")),
        ("readinto", lambda: signal.raise_signal(signal.SIGINT), (KeyboardInterrupt, None)),
        ("seek", lambda: signal.raise_signal(signal.SIGINT), (KeyboardInterrupt, None)),
    ],
)
@pytest.mark.parametrize(("container", "codec"), [("wav", "pcm_f32le"), ("flac", "flac"), ("ipod", "alac")])
def test_nothing_that_happens_in_a_callback_passes_for_the_end(
    read, monkeypatch, container, codec, method, fault, expected
):
    content = encode(sweep(16000, 5), 16000, container, codec)
    original = getattr(Part, method)
    calls = []

    def failing(*arguments):
        calls.append(method)
        if len(calls) == fatal:
            fault()
        return original(*arguments)

    monkeypatch.setattr(Part, method, failing)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    fatal = 0
    read(content)
    try:
        for fatal in sorted({1, 2, 3, len(calls) // 2, len(calls) - 1, len(calls)}):  # noqa: B007
            calls.clear()
            with pytest.raises(expected[0], match=expected[1]):
                read(content)
    finally:
        signal.signal(signal.SIGINT, previous)


def test_a_worker_that_has_read_audio_can_still_be_stopped(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.zeros(800), 8000)

    def read_in_worker(path):
        read_audio(path, 8000)
        return os.getpid()

    loader = DataLoader(
        [tmp_path / "a.wav"], None, collate_fn=read_in_worker, num_workers=1, multiprocessing_context="fork"
    )
    previous = signal.signal(signal.SIGTERM, lambda *_: None)  # As a trainer has, which stops in its own time.
    try:
        items = iter(loader)
    finally:
        signal.signal(signal.SIGTERM, previous)
    pid = next(items)
    (worker,) = (child for child in multiprocessing.active_children() if child.pid == pid)
    worker.terminate()  # Python does so at its exit, and then waits for ever.
    worker.join(20)
    status = worker.exitcode
    worker.kill()
    assert status == 0
