"""Audio files as recorders, browsers and pipes write them."""

import io
import math
import re

import av
import numpy as np


class Pipe(io.RawIOBase):
    """A muxer cannot go back in this to fill in its header."""

    def __init__(self):
        self.content = b""

    def writable(self):
        return True

    def write(self, chunk):
        self.content += bytes(chunk)
        return len(chunk)


def sweep(rate, seconds):
    """No two stretches of it are alike, so a shift or a gap shows. The loudness varies, and with it a bitrate."""
    time = np.arange(round(rate * seconds)) / rate
    loudness = 0.3 + 0.2 * np.sin(2 * time)
    return (loudness * np.sin(2 * math.pi * (300 * time + 500 * time**2 / seconds))).astype(np.float32)


def _with_lame_delay(content):
    """LAME delays the sound by 576 samples, but PyAV 19 declares 47 in the Xing frame."""
    start = re.search(b"Info|Xing", content).start() + 141
    padding = int.from_bytes(content[start : start + 3]) & 0xFFF
    return content[:start] + (576 << 12 | padding).to_bytes(3) + content[start + 3 :]


def encode(samples, rate, container, codec, *, piped=False, video=False, variable=False, options=None, title=None):
    """The bytes of a file that holds ``(samples,)`` or ``(samples, channels)``."""
    planes = np.ascontiguousarray(samples.reshape(len(samples), -1).T)
    layout = {1: "mono", 2: "stereo"}[len(planes)]
    target = Pipe() if piped else io.BytesIO()
    with av.open(target, "w", format=container, options=options or {}) as file:
        if title:
            file.metadata["title"] = title
        if video:
            pictures = file.add_stream("mpeg4", 5, width=16, height=16)
        quality = {"flags": "+qscale", "global_quality": "300"} if variable else {}
        sound = file.add_stream(codec, rate, quality, layout=layout)
        if codec == "wmav2":
            sound.bit_rate = 64000
        if video:
            file.mux(pictures.encode(av.VideoFrame(16, 16, "yuv420p")) + pictures.encode())
        frame = av.AudioFrame.from_ndarray(planes, format="fltp", layout=layout)
        frame.sample_rate = rate
        frame.pts = 0
        file.mux(sound.encode(frame) + sound.encode())
    if piped:
        return target.content
    return _with_lame_delay(target.getvalue()) if container == "mp3" else target.getvalue()


def mux(container, codec, tracks, rate=48000, *, picture_at=None, default=None, keep=None, jitter=0.0, **settings):
    """A file whose ``tracks`` are samples with their start in seconds. ``keep`` picks packets by number."""
    target = io.BytesIO()
    random = np.random.default_rng(0)
    with av.open(target, "w", format=container) as file:
        file.metadata.update(settings.get("tags", {}))
        packets = []
        if picture_at is not None:
            frame_rate = settings.get("frame_rate", 25)
            pictures = file.add_stream("libvpx" if container == "webm" else "mpeg4", frame_rate, width=16, height=16)
        sounds = [file.add_stream(codec, rate, layout=settings.get("layout", "mono")) for _ in tracks]
        if default is not None:
            sounds[default].disposition = av.stream.Disposition.default.value
        if picture_at is not None:
            for index in range(25):
                picture = av.VideoFrame(16, 16, "yuv420p")
                picture.pts = round(picture_at * frame_rate) + index
                packets += pictures.encode(picture)
            packets += pictures.encode()
        for sound, (samples, start) in zip(sounds, tracks, strict=True):
            frame = av.AudioFrame.from_ndarray(samples.reshape(1, -1), format="flt", layout=sound.layout.name)
            frame.sample_rate = rate
            frame.pts = 0
            for index, packet in enumerate(sound.encode(frame) + sound.encode()):
                packet.pts = packet.dts = packet.pts + round((start + jitter * random.random()) / packet.time_base)
                if keep is None or keep(index):
                    packets.append(packet)
        file.mux(sorted(packets, key=lambda packet: packet.dts * packet.time_base))
    return target.getvalue()


def beeps(rate, seconds, *times):
    """Quiet but for a tenth of a second from each time."""
    samples = 0.01 * sweep(rate, seconds)
    for time in times:
        samples[round(time * rate) :][: rate // 10] = 0.5 * np.sin(2 * math.pi * 1000 * np.arange(rate // 10) / rate)
    return samples


def beep_times(samples, rate):
    loud = np.flatnonzero(np.abs(np.asarray(samples)) > 0.2)
    return (loud[np.diff(loud, prepend=-rate) > rate // 4] / rate).tolist()
