"""What is done to one recording on the host, before it joins the sounds of a turn."""

import io
import math

import numpy as np
import soundfile
import torch
from torch import Generator, Tensor

from torch_robust.data.audio import open_audio, resample
from torch_robust.data.audio.reading import SpanReader
from torch_robust.data.inputs import Source
from torch_robust.data.mixing import active_power, active_span, excerpt, uniform
from torch_robust.data.read_speech import RATE
from torch_robust.simulation.scene import fast_size

CLEAN_DECIBELS = 29
_LONGEST_SECONDS = 20
# Container, encoding and sample rate.
CODECS = (
    ("MP3", None, RATE),
    ("OGG", "VORBIS", RATE),
    ("WAV", "IMA_ADPCM", RATE),
    ("WAV", "ULAW", RATE),
    ("WAV", "GSM610", 8000),
    ("WAV", "ULAW", 8000),
    ("WAV", "G721_32", 8000),
)


def read_stretch(source: Source | Tensor, generator: Generator) -> tuple[Tensor, float]:
    """Up to 20 s from a random place, and the seconds of the whole."""
    if isinstance(source, Tensor):
        return excerpt(source, min(len(source), _LONGEST_SECONDS * RATE), generator), len(source) / RATE
    with open_audio(source.path) as recording:
        seconds = (recording.rough_seconds() if source.end is None else source.end) - source.start
        start = source.start + uniform(0, max(0, seconds - _LONGEST_SECONDS), generator)
        end = start + _LONGEST_SECONDS if seconds > _LONGEST_SECONDS else source.end
        return SpanReader(recording, RATE).read(start, end, source.channel), seconds


def trimmed(waveform: Tensor, margin: int) -> Tensor:
    """The active span and ``margin`` samples either side, at unit active power."""
    waveform = waveform - waveform.mean()
    start, end = active_span(waveform, RATE)
    return waveform[max(0, start - margin) : end + margin] / math.sqrt(active_power(waveform, RATE))


def background_decibels(speech: Tensor) -> float:
    """How far the background lies below the speech. A noisy target would teach the model to keep noise."""
    background = speech.unfold(0, RATE // 25, RATE // 50).var(1).quantile(0.05)
    return 10 * math.log10((active_power(speech, RATE) + 1e-20) / (float(background) + 1e-20))


def at_speed(waveform: Tensor, speeds: tuple[float, float], generator: Generator) -> Tensor:
    """At one that is drawn in steps of 1%. A resampler's filter would empty the top band, so the spectrum is cut."""
    percent = round(100 * 2 ** uniform(math.log2(speeds[0]), math.log2(speeds[1]), generator))
    periods = fast_size(len(waveform) // percent + 1)
    spectrum = np.fft.rfft(waveform.numpy(), percent * periods, norm="forward")  # Torch would plan each size anew.
    played = np.fft.irfft(spectrum, 100 * periods, norm="forward")
    return torch.from_numpy(played[: len(waveform) * 100 // percent]).float()


def through_codec(waveform: Tensor, codec: tuple[str, str | None, int]) -> Tensor:
    """At its own level, and without delay."""
    container, encoding, rate = codec
    peak = 2 * waveform.abs().max()
    file = io.BytesIO()
    soundfile.write(file, resample(waveform / peak, RATE, rate).numpy(), rate, encoding, format=container)
    file.seek(0)
    with soundfile.SoundFile(file) as coded:
        decoded = coded.read(coded.frames, dtype="float32")
    return peak * resample(torch.from_numpy(decoded), rate, RATE)[: len(waveform)]
