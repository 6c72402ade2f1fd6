"""Clean a caller's audio in LiveKit. This needs ``pip install livekit``.

Give a ``Cleaner()`` wherever LiveKit takes ``noise_cancellation``, one for each track:

    stream = rtc.AudioStream(track, noise_cancellation=Cleaner())
"""

import numpy as np
from livekit import rtc

from torch_robust.streaming import LiveFilter

DEFAULT_RATES = 24000, 48000  # Of LiveKit Agents, and of an AudioStream.


class Cleaner(rtc.FrameProcessor[rtc.AudioFrame]):
    """Follows the rate and the channels of the frames. Build it before the call begins.

    A rate's first filter takes a while to start, so LiveKit's two default rates are made ready here. Name any other.
    """

    enabled = True

    def __init__(self, sample_rate: int = 48000, channels: int = 1) -> None:
        for rate in DEFAULT_RATES:
            LiveFilter(rate)
        self._start(sample_rate, channels)

    def _start(self, sample_rate: int, channels: int) -> None:
        self.filters = [LiveFilter(sample_rate) for _ in range(channels)]

    def _process(self, frame: rtc.AudioFrame) -> rtc.AudioFrame:
        if (frame.sample_rate, frame.num_channels) != (self.filters[0].sample_rate, len(self.filters)):
            self._start(frame.sample_rate, frame.num_channels)
        channels = np.frombuffer(frame.data, np.int16).reshape(-1, frame.num_channels).T
        cleaned = np.stack(LiveFilter.process_batch(self.filters, list(channels)), 1)
        return rtc.AudioFrame(cleaned.tobytes(), frame.sample_rate, frame.num_channels, frame.samples_per_channel)

    def _close(self) -> None:
        for live in self.filters:
            live.reset()
