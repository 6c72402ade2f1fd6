"""Cleaned samples can pass full scale, most of all where the input was clipped. Here they are brought within it."""

from collections.abc import Iterator
from typing import IO

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_PEAK = 32767 / 32768
_OVERSHOOT = 1.5  # What a lossy decoder can make of full scale.
_FRAMES_A_SECOND = 100
_RAMP = 3  # Frames either side over which the gain is averaged.
_MARGIN = 2 * _RAMP + 2  # Frames either side on which a sample's gain depends.
_BLOCK = 1000  # Frames.


def _frame_peaks(samples: np.ndarray, size: int) -> np.ndarray:
    return np.maximum.reduceat(np.abs(samples), np.arange(0, len(samples), size))


def _limited(samples: np.ndarray, frame: int) -> np.ndarray:
    """A look-ahead limiter. The gain is held low for longer than it is smoothed, so it never rises above the need."""

    def neighbours(values: np.ndarray, reach: int) -> np.ndarray:
        return sliding_window_view(np.pad(values, ((reach, reach), (0, 0)), "edge"), 2 * reach + 1, axis=0)

    needed = _PEAK / np.maximum(_frame_peaks(samples, frame), _PEAK)
    gains = neighbours(neighbours(needed, _RAMP + 1).min(-1), _RAMP).mean(-1)
    times = np.arange(len(samples)) / frame - 0.5
    return samples * np.stack([np.interp(times, np.arange(len(gains)), channel) for channel in gains.T], 1)


class Leveller:
    """Samples wait in a file, since what must be done to them is known only at the end."""

    def __init__(self, spool: IO[bytes], rate: int, channels: int) -> None:
        self.spool = spool
        self.rate = rate
        self.channels = channels
        self.count = 0
        self.peak = 0.0
        self.sounding = 0
        self.overloaded = 0

    def add(self, cleaned: np.ndarray, noisy: np.ndarray) -> None:
        """Both are float32 ``(samples, channels)``."""
        if len(cleaned):
            self.spool.write(cleaned.tobytes())
            self.count += len(cleaned)
            self.peak = max(self.peak, float(np.abs(cleaned).max()))
            peaks = _frame_peaks(noisy, self.rate // _FRAMES_A_SECOND).max(1)
            self.sounding += int((peaks > 0).sum())
            self.overloaded += int((peaks > _OVERSHOOT).sum())

    def _read(self, start: int, end: int) -> np.ndarray:
        self.spool.seek(4 * self.channels * start)
        return np.frombuffer(self.spool.read(4 * self.channels * (end - start)), np.float32).reshape(-1, self.channels)

    def blocks(self) -> Iterator[np.ndarray]:
        """A float input that mostly lies beyond full scale has another scale, and is lowered as a whole."""
        frame = self.rate // _FRAMES_A_SECOND
        size = _BLOCK * frame
        for start in range(0, self.count, size):
            if self.peak <= _PEAK or 2 * self.overloaded > self.sounding:
                yield self._read(start, start + size) * (_PEAK / max(self.peak, _PEAK))
            else:
                before = min(start, _MARGIN * frame)
                samples = self._read(start - before, start + size + _MARGIN * frame)
                yield _limited(samples, frame)[before : before + size]
