"""``LiveFilter``, the pipe over it, and the example for LiveKit."""

import asyncio
import io
import runpy
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soundfile
import torch

from tests.helpers import ROOT, noisy_digits
from tests.recordings import encode
from torch_robust import MelFrontEnd, RobustFrontEnd
from torch_robust.cli import main
from torch_robust.frontends.loading import RECOMMENDED_LIVE
from torch_robust.frontends.spectral import SpectralFrontEnd
from torch_robust.streaming import LiveFilter, StreamingEnhancer

RATE = 48000


def noisy(rate=RATE, seconds=1.007):
    return noisy_digits(rate, seconds)[0].numpy()


def enhanced(samples, rate=RATE, dry=None, front_end=None):
    front_end = front_end or RobustFrontEnd.pretrained(name=RECOMMENDED_LIVE)
    return front_end.enhance(torch.tensor(samples)[None], dry=dry, sample_rate=rate)[0].numpy(force=True)


def streamed(live, samples, sizes):
    """Without the delay."""
    chunks = np.split(samples, np.cumsum(sizes))
    pieces = [live.process(chunk) for chunk in chunks]
    assert [(len(piece), piece.dtype) for piece in pieces] == [(len(chunk), chunk.dtype) for chunk in chunks]
    early, late = np.split(np.concatenate([*pieces, live.flush()]), [round(live.delay * live.sample_rate)])
    assert not early.any() and live.delay <= 0.04
    return late


@pytest.mark.parametrize("length", [0, 5, 1919, 1920, 2880, 48337])
def test_any_chunks_give_what_enhance_does(length):
    live = LiveFilter(dry=0.3)
    samples = noisy()[:length] + np.float32(0.1)
    for sizes in ([], 100 * [480], np.random.default_rng(0).integers(0, 2000, 50)):
        assert np.allclose(streamed(live, samples, np.array(sizes, int)), enhanced(samples, dry=0.3), atol=1e-4)


@pytest.mark.parametrize("name", ["live", "live-v2"])
@pytest.mark.parametrize("rate", [8000, 11025, 11075, 16000, 22050, 44100])
def test_every_rate_works_even_without_onnx(monkeypatch, rate, name):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    samples = noisy(rate, 0.313)
    expected = enhanced(samples, rate, front_end=RobustFrontEnd.pretrained(name=name))
    assert np.allclose(streamed(LiveFilter(rate, name), samples, 600 * [1] + [0, 333]), expected, atol=1e-5)


def test_a_saved_model_runs_and_so_does_one_saved_over_it(tmp_path):
    sizes = {"channels": 6, "width": 10, "stages": 2, "depth": 1, "mel_channels": 4}
    flags = dict.fromkeys(["causal", "inference", "notch", "adaptive_dry"], True)
    samples = noisy(22050)
    for _ in range(2):
        front_end = SpectralFrontEnd(MelFrontEnd(), network="recurrent", **flags, **sizes)
        front_end.save(tmp_path / "own")
        with torch.inference_mode():
            found = streamed(LiveFilter(22050, tmp_path / "own", dry=0.5), samples, 50 * [220])
        assert np.allclose(found, enhanced(samples, 22050, 0.5, front_end), atol=1e-5)


@pytest.mark.parametrize("level", [1e-7, 1, 3e4])
def test_any_level_and_digital_silence_give_what_enhance_does(level):
    samples = np.pad(np.float32(level) * noisy(), RATE // 2)
    assert np.allclose(streamed(LiveFilter(), samples, [RATE]), enhanced(samples), atol=1e-5 * level)


def test_filters_on_several_threads_do_not_disturb_each_other():
    calls = [np.roll(noisy(), shift) for shift in range(0, 40000, 5000)]

    def cleaned(samples):
        return streamed(LiveFilter(), samples, 100 * [480])

    with ThreadPoolExecutor(4) as threads:
        assert np.array_equal(list(threads.map(cleaned, calls)), list(map(cleaned, calls)))


def test_integers_and_bytes_come_back_as_they_went_in():
    whole = np.rint(6 * noisy() * 32768).clip(-32768, 32767).astype(np.int16)
    found = streamed(LiveFilter(), whole, 100 * [480])
    assert np.abs(found - (32768 * enhanced(whole / np.float32(32768))).clip(-32768, 32767)).max() < 4
    live = LiveFilter()
    assert (live.process(bytearray(whole.tobytes())) + live.flush())[2 * 1920 :] == found.tobytes()


def test_streams_join_leave_and_reset_within_a_batch():
    random = np.random.default_rng(0)
    together, apart = ([LiveFilter(dry=dry) for dry in (0, 0, 0, 0.5)] for _ in range(2))
    for turn in range(60):
        present = random.permutation(4)[: random.integers(5)]
        chunks = [random.normal(0, 0.1, random.choice([0, 480, 960, 2500])).astype(np.float32) for _ in present]
        if turn % 20 == 10:
            together[0].reset()
            apart[0] = LiveFilter(dry=0)
        found = LiveFilter.process_batch([together[index] for index in present], chunks)
        for index, chunk, piece in zip(present, chunks, found, strict=True):
            assert np.allclose(piece, apart[index].process(chunk), atol=1e-5)


@pytest.mark.parametrize("bad", [np.nan, -np.inf, 1e30, 1e9])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_bad_sample_is_silence(bad, dtype):
    samples = noisy()
    samples[[0, 9000, -1]] = 0
    spoilt = samples.astype(dtype)
    spoilt[[0, 9000, -1]] = bad
    assert np.allclose(streamed(LiveFilter(), spoilt, 50 * [960]), enhanced(samples), atol=1e-4)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, 1e30])
@pytest.mark.parametrize("name", ["small", "general", "live", "live-v2"])
def test_the_tensor_api_refuses_a_bad_chunk_and_goes_on(name, bad):
    front_end = RobustFrontEnd.pretrained(8000, name=name)
    stream = StreamingEnhancer(front_end)
    good = 0.1 * torch.randn(1, 2400)
    spoilt = good.clone()
    spoilt[0, 700] = bad
    _, state = stream(good)
    expected = stream(good, state).waveform
    for call in (front_end, front_end.enhance, lambda chunk: stream(chunk, state)):
        with pytest.raises(ValueError, match="waveform holds NaN"):
            call(spoilt)
    assert torch.equal(stream(good, state).waveform, expected)


@pytest.mark.parametrize(
    ("chunk", "message"),
    [(b"odd", "3 bytes"), (np.zeros((9, 2), np.int16), "its own filter"), (np.zeros(9, int), "int64"), ([0], "list")],
)
def test_a_wrong_chunk_is_refused_before_any_stream_moves(chunk, message):
    first, second = LiveFilter(), LiveFilter()
    with pytest.raises((TypeError, ValueError), match=message):
        LiveFilter.process_batch([first, second], [noisy(), chunk])
    assert not first.flush().any()


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"model": "general"}, "causal"), ({"sample_rate": 48}, "sample_rate"), ({"dry": 2}, "dry")],
)
def test_a_wrong_setting_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        LiveFilter(**settings)


class Trickle(io.BytesIO):
    def read1(self, count):
        return super().read1(min(count, 1001))


@pytest.fixture
def pipe(monkeypatch, capsysbinary):
    def pipe(content, *arguments):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(Trickle(content)))
        return main(["enhance", "--output", "-", "-", *arguments]), *capsysbinary.readouterr()

    return pipe


def wav(samples, subtype="PCM_16", size=None):
    file = io.BytesIO()
    soundfile.write(file, samples, RATE, subtype, format="WAV")
    content = bytearray(file.getvalue())
    if size is not None:
        struct.pack_into("<I", content, content.index(b"data") + 4, size)
    return bytes(content)


@pytest.mark.parametrize(
    "write",
    [
        lambda samples: encode(samples, RATE, "wav", "pcm_s16le", piped=True),
        lambda samples: encode(samples, RATE, "wav", "pcm_s24le", piped=True),
        lambda samples: wav(samples, size=0x7FFFF000),
        lambda samples: wav(samples, "FLOAT", size=0),
        lambda samples: wav(samples, size=4000),
        lambda samples: wav(samples) + b"LIST\x04\0\0\0INFO",
        lambda samples: wav(samples[:999]) + wav(samples[999:]),
    ],
    ids=["FFmpeg", "extensible", "SoX", "no length", "too short a length", "trailing chunk", "joined"],
)
def test_a_piped_wav_comes_out_as_enhance_gives_it(pipe, write):
    samples = np.stack([noisy(), noisy()[::-1]], 1)
    status, content, _ = pipe(write(samples))
    found, rate = soundfile.read(io.BytesIO(content))
    assert status == 0 and rate == RATE
    assert np.allclose(found, np.stack([enhanced(channel) for channel in samples.T], 1), atol=5e-4)


@pytest.mark.parametrize("subtype", [None, "PCM_16", "PCM_24", "FLOAT"])
def test_with_a_rate_the_output_is_raw_and_no_header_is_taken_for_samples(pipe, subtype):
    whole = (32768 * noisy()).astype("<i2")
    status, content, _ = pipe(wav(whole / 32768, subtype) if subtype else whole.tobytes(), "--rate", str(RATE))
    assert status == 0 and len(content) == whole.nbytes
    assert np.allclose(np.frombuffer(content, "<i2") / 32768, enhanced(whole / np.float32(32768)), atol=5e-4)


def test_the_pipe_names_what_it_cannot_take(pipe):
    for content, arguments, named in [
        (bytes(99), [], b"--rate"),
        (wav(noisy())[:30], [], b"within its header"),
        (wav(noisy(), "IMA_ADPCM"), [], b"uncompressed"),
        (wav(noisy()), ["--model", "general"], b"causal"),
        (wav(noisy()), ["--plot"], b"--plot is for files"),
        (wav(noisy()), ["--rate", "16000"], b"has 1 at 48000 Hz"),
        (wav(np.zeros((99, 2))), ["--rate", "48000"], b"has 2 at 48000 Hz"),
        (encode(noisy()[:, None], RATE, "flac", "flac"), ["--rate", "48000"], b"not raw samples"),
        (wav(32768 * noisy(), "FLOAT"), ["--rate", "48000"], b"beyond full scale"),
        (wav(noisy()), ["b.wav"], b"both ends"),
    ]:
        status, out, err = pipe(content, *arguments)
        assert (status, out) == (1, b"") and named in err


@pytest.mark.slow
def test_the_pipe_writes_as_it_reads_and_ends_quietly_without_a_reader():
    LiveFilter()
    command = [sys.executable, "-m", "torch_robust", "enhance", "-", "--output", "-", "--rate", str(RATE), "--dry", "1"]
    chunk = np.arange(4800, dtype="<i2").tobytes()
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, cwd=ROOT, **pipes) as process:
        process.stdin.write(chunk)
        process.stdin.flush()
        assert np.abs(np.frombuffer(process.stdout.read(2 * 2880), "<i2") - np.arange(2880)).max() <= 1
        process.stdout.close()
        process.stdin.write(chunk)
        process.stdin.flush()
        assert process.wait(600) == 0 and process.stderr.read() == b""


def test_the_livekit_example_cleans_a_track():
    rtc = pytest.importorskip("livekit.rtc")
    cleaner = runpy.run_path(ROOT / "examples/livekit_filter.py")["Cleaner"]()
    whole = (32768 * noisy(seconds=1)).astype(np.int16)

    async def received():
        source = rtc.AudioSource(RATE, 1, queue_size_ms=0)
        stream = rtc.AudioStream(rtc.LocalAudioTrack.create_audio_track("caller", source), noise_cancellation=cleaner)
        for chunk in whole.reshape(-1, 480):
            await source.capture_frame(rtc.AudioFrame(chunk.tobytes(), RATE, 1, 480))
        frames = [(await anext(stream)).frame for _ in range(90)]
        await stream.aclose()
        await source.aclose()
        return np.concatenate([np.frombuffer(frame.data, np.int16) for frame in frames])

    found = asyncio.run(asyncio.wait_for(received(), 60))
    assert np.abs(found - LiveFilter().process(whole)[: len(found)]).max() <= 1 and found.any()


@pytest.mark.slow
def test_the_livekit_example_follows_the_frames():
    rtc = pytest.importorskip("livekit.rtc")
    cleaner = runpy.run_path(ROOT / "examples/livekit_filter.py")["Cleaner"]()
    for rate, count in ((24000, 1), (48000, 2), (16000, 1)):
        whole = (32768 * np.stack([noisy(rate, 0.5) for _ in range(count)], 1)).astype(np.int16)
        frames = [rtc.AudioFrame(chunk.tobytes(), rate, count, len(chunk)) for chunk in np.split(whole, 10)]
        found = np.concatenate([np.frombuffer(cleaner._process(frame).data, np.int16) for frame in frames])
        expected = np.stack([LiveFilter(rate).process(channel) for channel in whole.T], 1)
        assert np.abs(found.reshape(-1, count) - expected).max() <= 1 and found.any()
