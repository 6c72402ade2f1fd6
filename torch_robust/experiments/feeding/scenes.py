"""Training scenes: speech and changing noise in a room, through a channel and a codec, at any level."""

import io
import math
from typing import NamedTuple

import numpy as np
import soundfile
import torch
from torch import Generator, Tensor

from torch_robust.data import read_speech
from torch_robust.data.audio import read_audio, resample
from torch_robust.data.mixing import active_power, add_noise, excerpt, pick, uniform
from torch_robust.data.noises import random_curve, seeded
from torch_robust.data.read_speech import RATE
from torch_robust.training.sounds import Sounds, any_noise, one_of, talk, weighted_key, weighted_pick

SAMPLES = 4 * RATE
# Speed, colour, room and channel all apply in one circular transform of this size.
SIZE = 1 << 16
HERTZ = torch.fft.rfftfreq(SIZE, 1 / RATE)
_OCTAVES = (HERTZ.clamp_min(60) / 1000).log2()
_WARPED = ((HERTZ / HERTZ[-1]).sqrt() * 255).long()
# Speeds in 64ths whose transforms have small prime factors.
_SPEECH_SPEEDS = 54, 56, 60, 63, 64, 64, 64, 66, 70, 72
_NOISE_SPEEDS = 36, 42, 48, 54, 60, 64, 64, 70, 80, 90, 100
SnrShares = dict[tuple[int, int], float]
_SNR_SHARES = {(-5, 10): 0.55, (5, 20): 0.32, (20, 40): 0.08, (40, 80): 0.05}
# Container, encoding and sample rate.
_CODECS = ("MP3", None, RATE), ("OGG", "VORBIS", RATE), ("WAV", "IMA_ADPCM", RATE), ("WAV", "ULAW", RATE)
_TELEPHONE_CODECS = ("WAV", "GSM610", 8000), ("WAV", "ULAW", 8000), ("WAV", "G721_32", 8000)
_STEP = 1 / 32768
_DEV_SCENES = 96


class Scene(NamedTuple):
    noisy: Tensor
    speech: Tensor
    """The target. ``scene`` gives it as it reaches the microphone, with the room and the channel."""
    nyquist: Tensor
    """In Hz. Below 8,000, the scene stands for a file with a lower sample rate."""


def sometimes(chance: float, generator: Generator) -> bool:
    return uniform(0, 1, generator) < chance


def colour(tilt: tuple[float, float], ripple: float, generator: Generator) -> Tensor:
    bumps = uniform(0, ripple, generator) * random_curve(3 + pick(14, generator), 256, generator)
    return ((uniform(*tilt, generator) * _OCTAVES + bumps[_WARPED]) * (math.log(10) / 20)).exp()


def _room(sounds: Sounds, decibels: tuple[float, float], generator: Generator) -> Tensor:
    """The frequency response of a room whose reflections lie so many dB above the direct sound."""
    tail = one_of(sounds.rooms, generator)
    tail = tail * (torch.arange(len(tail)) * (-uniform(0, 15, generator) / RATE)).exp()
    tail = tail * (10 ** (uniform(*decibels, generator) / 20) / tail.norm())
    return 1 + torch.from_numpy(np.fft.rfft(tail.numpy(), SIZE))


def random_channel(generator: Generator) -> tuple[Tensor, float]:
    """A frequency response, and where it ends."""
    high = (8000, 4000, uniform(4000, 8000, generator))[weighted_pick((0.72, 0.2, 0.08), generator)]
    response = ((high - HERTZ) / (high * uniform(0.02, 0.15, generator))).clamp(0, 1)
    if high == 8000 and pick(2, generator):
        response = torch.ones_like(HERTZ)
    if sometimes(0.4 if high == 4000 else 0.08, generator):
        response = response / (1 + (uniform(100, 400, generator) / HERTZ.clamp_min(1)) ** 4).sqrt()
    return response, high


def played(waveform: Tensor, response: Tensor) -> Tensor:
    """Stretch or squeeze a waveform to the transform's size, which changes its pitch, and filter it."""
    spectrum = np.fft.rfft(waveform.numpy())[: len(response)]  # Torch would plan each transform anew.
    played = np.fft.irfft(spectrum * response[: len(spectrum)].numpy(), SIZE)
    margin = (SIZE - SAMPLES) // 2  # Hides the click where the ends meet.
    return torch.from_numpy(played[margin:-margin]).float()


def stretch_length(speeds: tuple[int, ...], generator: Generator) -> int:
    return SIZE // 64 * speeds[pick(len(speeds), generator)]


def _switch(generator: Generator) -> Tensor:
    """An envelope that goes from zero to one, or back, at once or within a second."""
    steps = torch.arange(SAMPLES) - uniform(0.1, 0.9, generator) * SAMPLES
    ramp = (steps / 2 ** uniform(4, 14, generator) + 0.5).clamp(0, 1)
    return ramp if pick(3, generator) else 1 - ramp


def _speech(sounds: Sounds, channel: Tensor, generator: Generator) -> Tensor:
    response = channel * colour((-2, 2), 4, generator)
    if sometimes(0.2, generator):
        response = response * _room(sounds, (-20, 2), generator)
    speech = played(talk(sounds, stretch_length(_SPEECH_SPEEDS, generator), generator), response)
    return speech / math.sqrt(active_power(speech, RATE) + 1e-20)


def noise_layer(sounds: Sounds, channel: Tensor, generator: Generator) -> Tensor:
    response = channel * colour((-4, 3), 7, generator) if pick(4, generator) else channel
    if sometimes(0.3, generator):
        response = response * _room(sounds, (-5, 15), generator)
    noise = played(any_noise(sounds, stretch_length(_NOISE_SPEEDS, generator), generator), response)
    if sometimes(0.2, generator):
        noise = noise * (uniform(0.2, 0.8, generator) * random_curve(2 + pick(12, generator), SAMPLES, generator)).exp()
    noise = noise / noise.std().clamp_min(1e-10)
    return noise * _switch(generator) if sometimes(0.12, generator) else noise


def layered_noise(sounds: Sounds, channel: Tensor, snr_shares: SnrShares, generator: Generator) -> Tensor:
    """One to three noises, at a level that gives speech of unit power an SNR from one of the ranges."""
    noise = noise_layer(sounds, channel, generator)
    for _ in range(weighted_pick((0.5, 0.38, 0.12), generator)):
        noise = noise + 10 ** uniform(-0.9, 0, generator) * noise_layer(sounds, channel, generator)
    snrs = weighted_key(snr_shares, generator)
    return noise * (10 ** (-uniform(*snrs, generator) / 20) / noise.std().clamp_min(0.5))


def _interruption(generator: Generator) -> Tensor:
    """An envelope for the whole recording: a muted stretch, often at the start, with a cut or a fade."""
    start = -SAMPLES if pick(2, generator) else uniform(0.1, 0.9, generator) * SAMPLES
    end = max(start, 0) + uniform(0, 1.2, generator) * RATE
    steps = torch.arange(SAMPLES)
    fade = 1 if pick(2, generator) else uniform(0.05, 1.5, generator) * RATE
    return (torch.maximum(start - steps, steps - end) / fade).clamp(0, 1) ** uniform(1, 3, generator)


def _coded(waveform: Tensor, codecs: tuple[tuple[str, str | None, int], ...], generator: Generator) -> Tensor:
    container, encoding, rate = codecs[pick(len(codecs), generator)]
    file = io.BytesIO()
    soundfile.write(file, resample(waveform, RATE, rate).clamp(-1, 1 - _STEP).numpy(), rate, encoding, format=container)
    file.seek(0)
    with soundfile.SoundFile(file) as coded:
        decoded = coded.read(coded.frames, dtype="float32")
    return resample(torch.from_numpy(decoded), rate, RATE)[:SAMPLES]


def recorded(noisy: Tensor, speech: Tensor, high: float, generator: Generator, codec_chance: float = 0.04) -> Scene:
    """At some level and rate, and perhaps interrupted, clipped, coded or rounded. The channel ends at ``high``."""
    gain = torch.tensor(min(10 ** uniform(-2.3, -0.8, generator), 0.99 / float(noisy.abs().max())))
    if sometimes(0.12, generator):
        gain = gain * _interruption(generator)
    speech = gain * speech
    noisy = gain * noisy

    if sometimes(0.02, generator):
        limit = float(noisy.abs().max()) * uniform(0.3, 0.8, generator)
        noisy = noisy.clamp(-limit, limit)
    if sometimes(codec_chance + 0.11 * (high == 4000), generator):
        noisy = _coded(noisy, _TELEPHONE_CODECS if high == 4000 else _CODECS, generator)
    if pick(3, generator):
        dither = pick(2, generator) * (2 * torch.rand(SAMPLES, generator=generator) - 1)
        noisy = (noisy / _STEP + dither).round() * _STEP
    nyquist = (8000, high, 4000)[weighted_pick((0.48, 0.48, 0.04), generator)]
    return Scene(noisy, speech, torch.tensor(float(nyquist)))


def scene(sounds: Sounds, generator: Generator) -> Scene:
    channel, high = random_channel(generator)
    speech = _speech(sounds, channel, generator)
    return recorded(speech + layered_noise(sounds, channel, _SNR_SHARES, generator), speech, high, generator)


def _in_dev_noise(sentences: list[Tensor], count: int) -> list[Scene]:
    noises = list(read_speech.dev_noises().values())
    result = []
    for index in range(count):
        generator = seeded("dev scene", index)
        speech = excerpt(sentences[index % len(sentences)], SAMPLES, generator)
        noise = excerpt(noises[index % len(noises)], SAMPLES, generator)
        result.append(Scene(add_noise(speech, noise, 5 * (index % 3), RATE), speech, torch.tensor(RATE / 2)))
    return result


def dev_scenes() -> list[Scene]:
    """Held-out speakers in held-out noise, at 0, 5 and 10 dB."""
    return _in_dev_noise([sentence.waveform for sentence in read_speech.sentences("dev")], _DEV_SCENES)


def calibration_scenes() -> list[Scene]:
    """Many training speakers in that noise. The features' error depends on each recording's own background."""
    sentences = [read_audio(file, RATE) for file in read_speech.training_files("librispeech_voices")]
    return _in_dev_noise(sentences, len(sentences))


def stacked(scenes: list[Scene], device: str) -> Scene:
    return Scene(*(torch.stack(parts).to(device) for parts in zip(*scenes, strict=True)))
