"""Training scenes with near and far talkers, and with quiet recordings that are to pass unchanged."""

import math

import numpy as np
import torch
from torch import Generator, Tensor

from torch_robust.data import read_speech, rooms
from torch_robust.data.audio import read_audio
from torch_robust.data.mixing import active_power, add_noise, excerpt, pick, uniform
from torch_robust.data.noises import random_curve, seeded
from torch_robust.data.read_speech import RATE
from torch_robust.experiments.feeding import scenes, voices
from torch_robust.experiments.feeding.narrowband import narrowband_noise
from torch_robust.experiments.feeding.scenes import SAMPLES, SIZE, Scene, colour, played, sometimes
from torch_robust.training.sounds import (
    Sounds,
    background_decibels,
    clean_speech,
    noise_sounds,
    one_of,
    read_collections,
    reflections,
    talk,
    trimmed,
    weighted_key,
)

_SPEECH_SHARES = {
    "mini_librispeech": 0.29,
    "librispeech_voices": 0.2,
    "picovoice": 0.09,
    "speechocean": 0.1,
    "common_voice": 0.25,
    "sung": 0.07,  # Last, where ``scene`` looks for it.
}
# How far down the background must be, in dB. Noise gates make Common Voice seem cleaner than it is.
_CLEAN_DECIBELS = {"speechocean": 33, "common_voice": 42}
_QUIET_DECIBELS = 27
_SUNG_CLIPS = 800
_SIMULATED_ROOMS = 500
_DIFFUSE_ROOMS = 500
_SPEEDS = 50, 54, 56, 60, 60, 63, 64, 64, 64, 64, 64, 66, 70, 70, 72, 75, 80
_KIND_SHARES = {"quiet": 0.1, "near": 0.43, "far": 0.35, "song": 0.1, "pause": 0.02}
_SNRS: dict[str, scenes.SnrShares] = {
    "quiet": {(32, 45): 0.5, (45, 80): 0.5},
    "near": {(-5, 10): 0.66, (5, 20): 0.28, (18, 30): 0.06},
    "far": {(-2, 10): 0.27, (8, 22): 0.55, (20, 45): 0.18},
    "song": {(15, 45): 1.0},
}
_DEV_SCENES = 48


def diffuse_tail(generator: Generator) -> Tensor:
    """Noise that decays at another rate in each octave, mostly faster in the high ones, as in real rooms."""
    seconds = torch.arange(RATE) / RATE
    centres = torch.arange(-3.0, 4)[:, None]  # Octaves above 1 kHz.
    octaves = (torch.fft.rfftfreq(RATE, 1 / RATE).clamp_min(125) / 1000).log2()
    white = torch.fft.rfft(torch.randn(RATE, generator=generator))
    bands = torch.fft.irfft(white * (1 - (octaves - centres).abs()).clamp_min(0))
    slope = uniform(-0.25, 0.03, generator)
    rt60 = 2 ** (uniform(-2.2, 0.6, generator) + slope * centres + 0.15 * torch.randn(7, 1, generator=generator))
    onset = (seconds > uniform(0.003, 0.02, generator)).float()
    return onset * (bands * 10 ** (-3 * seconds / rt60)).sum(0)


def _simulated_tail(generator: Generator) -> Tensor:
    response = rooms.simulated_room(uniform(0.2, 1, generator), (0.7, 5), generator, most_reflections=60)
    tail = rooms.from_direct_sound(response)[:RATE]
    return tail * (torch.arange(len(tail)) >= 3 * RATE // 1000)


def training_sounds() -> Sounds:
    speech = {name: clean_speech(name) for name in ("mini_librispeech", "librispeech_voices", "picovoice")}
    everyday = []
    for name, clean_decibels in _CLEAN_DECIBELS.items():
        speech[name] = []
        for file in read_speech.training_files(name):
            if name == "speechocean" and read_speech.learner_split(file) != "train":
                continue
            recording = read_audio(file, RATE)
            if (decibels := background_decibels(recording)) > _QUIET_DECIBELS:
                everyday.append(trimmed(recording, RATE // 3))
                speech[name] += everyday[-1:] if decibels > clean_decibels else []
    talkers = speech["mini_librispeech"] + speech["librispeech_voices"]
    songs = [voices.sung(one_of(talkers, seeded("singer", n)), seeded("song", n)) for n in range(_SUNG_CLIPS)]
    speech["sung"] = [trimmed(song, RATE // 6) for song in songs]
    tails = 6 * [reflections(response) for response in read_collections("rooms")]
    tails += [_simulated_tail(seeded("training room", index)) for index in range(_SIMULATED_ROOMS)]
    tails += [diffuse_tail(seeded("diffuse room", index)) for index in range(_DIFFUSE_ROOMS)]
    return noise_sounds([])._replace(
        speech=[speech[name] for name in _SPEECH_SHARES],
        speech_shares=list(_SPEECH_SHARES.values()),
        rooms=tails,
        everyday_speech=everyday,
    )


def room_responses(sounds: Sounds, decibels: tuple[float, float], generator: Generator) -> tuple[Tensor, Tensor]:
    """The frequency responses of a room and of its early part. Reflections lie so many dB above the direct sound."""
    tail = one_of(sounds.rooms, generator)
    tail = tail * (torch.arange(len(tail)) * (-max(0, uniform(-6, 6, generator)) / RATE)).exp()
    tail = tail * (10 ** (uniform(*decibels, generator) / 20) / tail.norm())
    whole, early = 1 + torch.from_numpy(np.fft.rfft(torch.stack([tail, rooms.early_part(tail)]).numpy(), SIZE))
    return whole, early


def _changing_talk(sounds: Sounds, generator: Generator) -> Tensor:
    """A talker whose level may drift or jump, and who may pause for long."""
    length = scenes.stretch_length(_SPEEDS, generator)
    speech = talk(sounds, length, generator)
    if sometimes(0.25, generator):
        speech = speech * (uniform(0.1, 0.7, generator) * random_curve(2 + pick(5, generator), length, generator)).exp()
    if sometimes(0.15, generator):
        change = ((torch.arange(length) - uniform(0.25, 0.75, generator) * length) / 800).clamp(0, 1)
        lowered = 0 if pick(3, generator) == 0 else 10 ** uniform(-1, -0.3, generator)
        speech = speech * (1 - (1 - lowered) * (change if pick(2, generator) else 1 - change))
    return speech


def active_level(speech: Tensor) -> float:
    return math.sqrt(active_power(speech, RATE) + 1e-12)


def _background_talker(sounds: Sounds, channel: Tensor, generator: Generator) -> Tensor:
    """Someone across the room, or a television, 8 to 22 dB below unit power."""
    response = channel * colour((-3, 1), 6, generator) * room_responses(sounds, (3, 15), generator)[0]
    voice = played(talk(sounds, scenes.stretch_length(_SPEEDS, generator), generator), response)
    return voice * (10 ** (-uniform(8, 22, generator) / 20) / active_level(voice))


def _noise(sounds: Sounds, channel: Tensor, snrs: scenes.SnrShares, generator: Generator) -> Tensor:
    """For speech of unit power."""
    noise = scenes.layered_noise(sounds, channel, snrs, generator)
    if not sometimes(0.16, generator):
        return noise
    faint = noise * 10 ** uniform(-3.5, -0.5, generator)
    return faint + narrowband_noise(generator) * 10 ** (-uniform(-2, 24, generator) / 20)


def _quiet_scene(sounds: Sounds, generator: Generator) -> Scene:
    """Next to nothing is to be removed, so the target is the input."""
    channel, high = scenes.random_channel(generator)
    if sounds.everyday_speech and sometimes(0.6, generator):
        talkers = sounds._replace(speech=[sounds.everyday_speech], speech_shares=[1.0])
    else:
        talkers = sounds
    response = channel * colour((-3, 3), 6, generator)
    if sometimes(0.25, generator):
        response = response * room_responses(sounds, (-25, -12), generator)[0]
    speech = played(_changing_talk(talkers, generator), response)
    speech = speech / active_level(speech)
    if sometimes(0.1, generator):  # A cheap preamplifier saturates.
        limit = uniform(2, 6, generator)
        speech = limit * (speech / limit).tanh()
    noisy = speech + scenes.layered_noise(sounds, channel, _SNRS["quiet"], generator)
    result = scenes.recorded(noisy, noisy, high, generator, codec_chance=0.25)
    return result._replace(speech=result.noisy)


def scene(sounds: Sounds, generator: Generator) -> Scene:
    """Its target keeps the channel and a room's early reflections, and drops the late ones with the noise."""
    kind = weighted_key(_KIND_SHARES, generator)
    if kind == "quiet":
        return _quiet_scene(sounds, generator)
    channel, high = scenes.random_channel(generator)
    if kind == "pause":  # Otherwise a model expects a talker in every clip, and takes any music for one.
        return scenes.recorded(_noise(sounds, channel, _SNRS["near"], generator), torch.zeros(SAMPLES), high, generator)
    # Otherwise nearly every clear note in training would be an instrument's, and a singer would be removed too.
    talkers = sounds._replace(speech=sounds.speech[-1:], speech_shares=[1.0]) if kind == "song" else sounds
    source = _changing_talk(talkers, generator)
    response = channel * colour((-2, 2), 4, generator)
    if kind == "far" or sometimes(0.2, generator):
        whole, early = room_responses(sounds, (-4, 13) if kind == "far" else (-20, -4), generator)
        speech = played(source, response * whole)
        target = played(source, response * early)
    else:
        speech = target = played(source, response)
    level = active_level(speech)
    noise = _noise(sounds, channel, _SNRS[kind], generator)
    if kind == "near" and sometimes(0.12, generator):
        noise = noise * 10 ** uniform(-1.5, 0, generator) + _background_talker(sounds, channel, generator)
    return scenes.recorded(speech / level + noise, target / level, high, generator)


def dev_scenes() -> list[Scene]:
    """Those of ``scenes``, then held-out speakers in held-out rooms at 15 dB, then quiet real microphones."""
    sentences = read_speech.sentences("dev")
    noises = list(read_speech.dev_noises().values())
    responses = rooms.held_out_rooms("dev")
    nyquist = torch.tensor(RATE / 2)
    result = scenes.dev_scenes()
    for index in range(_DEV_SCENES):
        generator = seeded("dev room scene", index)
        source = excerpt(sentences[index % len(sentences)].waveform, SAMPLES, generator)
        response = responses[index % len(responses)]
        noise = excerpt(noises[index // 3 % len(noises)], SAMPLES, generator)
        noisy = add_noise(rooms.reverberant(source, response), noise, 15, RATE)
        result.append(Scene(noisy, rooms.reverberant(source, rooms.early_part(response)), nyquist))
    learners = read_speech.learner_sentences("dev")
    for utterance in learners[:: len(learners) // 16][:16]:
        clip = excerpt(utterance.waveform, SAMPLES, seeded("dev quiet scene", utterance.id))
        result.append(Scene(clip, clip, nyquist))
    return result
