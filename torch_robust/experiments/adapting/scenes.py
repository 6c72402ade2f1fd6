"""Training scenes in the noise of one place, with a few others, so that the model forgets less."""

import functools

import torch
from torch import Generator, Tensor

from torch_robust.data.mixing import excerpt, uniform
from torch_robust.data.noises import seeded, varied_noise
from torch_robust.data.read_speech import RATE
from torch_robust.experiments.adapting.material import Mixing
from torch_robust.experiments.feeding import room_scenes, scenes
from torch_robust.experiments.feeding.scenes import SAMPLES, Scene, colour, played, sometimes
from torch_robust.training.sounds import Sounds, talk, weighted_key

_SHARES = {"place": 0.8, "other noise": 0.12, "quiet": 0.08}
_SPEECH_SPEEDS = 56, 60, 63, 64, 64, 66, 70
_NOISE_SPEEDS = 60, 63, 64, 64, 64, 66, 70
_SNRS = -4, 14
_LEVEL = 0.03  # Of the speech. The networks ignore the level.
_ROOMS = 100
_HELD_OUT_SCENES = 24


def _talkers(speech: list[Tensor], rooms: list[Tensor]) -> Sounds:
    return Sounds([speech], [1.0], ambience=[], events=[], music=[], notes=[], synthetic=[], rooms=rooms)


def _varied(noise: Tensor, generator: Generator) -> Tensor:
    """A little faster or slower and in another colour, since a minute of noise is soon learnt by heart."""
    length = scenes.stretch_length(_NOISE_SPEEDS, generator)
    return played(excerpt(noise, length, generator), colour((-1, 1), 3, generator))


def _mixed(speech: Tensor, noise: Tensor, snr: float) -> Tensor:
    """Both have unit power over their whole recordings, and a lull in the noise stays a lull."""
    return speech + noise * (10 ** (-snr / 20) / noise.std().clamp_min(0.5))


@functools.cache
def _rooms() -> list[Tensor]:
    return [room_scenes.diffuse_tail(seeded("adapting room", index)) for index in range(_ROOMS)]


def scene(mixing: Mixing, generator: Generator) -> Scene:
    """Its target keeps a room's early reflections alone, as in the training of the packaged models."""
    sounds = _talkers(mixing.speech, _rooms())
    source = talk(sounds, scenes.stretch_length(_SPEECH_SPEEDS, generator), generator)
    response = colour((-2, 2), 4, generator)
    speech = target = played(source, response)
    kind = weighted_key(_SHARES, generator)
    decibels = uniform(*_SNRS, generator)
    if kind != "quiet" and sometimes(0.2, generator):
        whole, early = room_scenes.room_responses(sounds, (-8, 10), generator)
        speech = played(source, response * whole)
        target = played(source, response * early)
        decibels += 8
    noise = _varied(mixing.noise, generator) if kind != "other noise" else varied_noise([], SAMPLES, RATE, generator)
    if kind == "quiet":
        decibels = uniform(35, 70, generator)
    level = room_scenes.active_level(speech)
    noisy = _mixed(speech / level, noise, decibels)
    return Scene(_LEVEL * noisy, _LEVEL * (noisy if kind == "quiet" else target / level), torch.tensor(mixing.nyquist))


def held_out_scenes(mixing: Mixing) -> list[Scene]:
    """Held-out speech in the held-out noise as it was recorded, at 0, 5 and 10 dB."""
    sounds = _talkers(mixing.held_out_speech, [])
    result = []
    for index in range(_HELD_OUT_SCENES):
        generator = seeded("held-out scene", index)
        target = talk(sounds, SAMPLES, generator)
        noisy = _mixed(target, excerpt(mixing.held_out_noise, SAMPLES, generator), 5 * (index % 3))
        result.append(Scene(_LEVEL * noisy, _LEVEL * target, torch.tensor(mixing.nyquist)))
    return result
