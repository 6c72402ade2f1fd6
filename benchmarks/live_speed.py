"""Live cleaning on one core: times real time, the slowest chunks, and how many calls a core holds.

    python benchmarks/live_speed.py [MODEL ...]

The peers run at their own rate and frame size, with no resampling, which favours them.
"""

import sys
import time
from collections.abc import Callable

import numpy as np
import peers
import soxr
from speech_sets import close

from torch_robust.frontends.loading import RECOMMENDED_LIVE
from torch_robust.streaming import LiveFilter

ROUNDS = 5
SECONDS = 10
BATCH = 16

Process = Callable[[np.ndarray], object]


def by_stft_frame(model: object, window: np.ndarray) -> Process:
    """GTCRN and UL-UNAS take one spectrum of 512 samples, every 256."""
    caches = {entry.name: np.zeros(entry.shape, np.float32) for entry in model.get_inputs()[1:]}
    held = np.zeros((2, 256), np.float32)

    def process(chunk: np.ndarray) -> np.ndarray:
        spectrum = np.fft.rfft(window * np.concatenate([held[0], chunk])).astype(np.complex64)
        cleaned, *updated = model.run(None, {"mix": spectrum.view(np.float32).reshape(1, -1, 1, 2), **caches})
        caches.update(zip(list(caches), updated, strict=True))
        first, second = np.split(window * np.fft.irfft(cleaned.ravel().view(np.complex64)), 2)
        answer = held[1] + first
        held[:] = chunk, second
        return answer

    return process


def by_pointer(process: Callable[[int, int], object], scale: float) -> Process:
    target = np.zeros(peers.FRAME, np.float32)

    def call(chunk: np.ndarray) -> None:
        source = scale * chunk
        process(source.ctypes.data, target.ctypes.data)

    return call


def batch_of(model: str, rate: int) -> Process:
    filters = [LiveFilter(rate, model) for _ in range(BATCH)]
    return lambda chunk: LiveFilter.process_batch(filters, BATCH * [chunk])


def systems(models: list[str]) -> dict[str, tuple[Process, int, int]]:
    """Each with its rate and its chunk in samples."""
    hann = np.hanning(513)[:-1].astype(np.float32)
    found = {
        "RNNoise": (by_pointer(peers.rnnoise_stream(), 32768), peers.FULL_RATE, peers.FRAME),
        "DeepFilterNet3": (by_pointer(peers.deepfilternet_stream(), 1), peers.FULL_RATE, peers.FRAME),
        "GTCRN": (by_stft_frame(peers.gtcrn_session(), np.sqrt(hann)), peers.RATE, 256),
        "UL-UNAS": (by_stft_frame(peers.ulunas_session(), hann), peers.RATE, 256),
    }
    for model in models:
        for rate in (16000, 48000):
            for milliseconds in (10, 20):
                size = rate * milliseconds // 1000
                found[f"{model} at {rate}, {milliseconds} ms"] = LiveFilter(rate, model).process, rate, size
            found[f"{model} at {rate}, {BATCH} calls"] = batch_of(model, rate), rate, rate // 50
    return found


def chunk_times(process: Process, samples: np.ndarray, size: int) -> list[float]:
    times = []
    for chunk in samples[: len(samples) // size * size].reshape(-1, size):
        start = time.perf_counter()
        process(chunk)
        times.append(time.perf_counter() - start)
    return times


def main(models: list[str]) -> None:
    speech = np.concatenate([utterance.waveform for utterance in close("dev")[:3]])[: SECONDS * peers.RATE]
    racing = systems(models)
    rounds = {name: [] for name in racing}
    for _ in range(ROUNDS):  # They take turns, so that a busy spell slows all alike.
        for name, (process, rate, size) in racing.items():
            rounds[name].append(chunk_times(process, soxr.resample(speech, peers.RATE, rate), size))
    print("| System | Times real time | 99th percentile (ms) | Worst chunk (ms) |\n|---|---|---|---|")
    for name, times in rounds.items():
        calls = BATCH if name.endswith("calls") else 1
        speed = calls * SECONDS / np.median(np.sum(times, 1))
        print(f"| {name} | {speed:.0f} | {1000 * np.percentile(times, 99):.2f} | {1000 * np.max(times):.2f} |")


if __name__ == "__main__":
    main(sys.argv[1:] or [RECOMMENDED_LIVE])
