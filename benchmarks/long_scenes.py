"""Long recordings, from mostly talk to mostly pauses, in noise that changes. Dev and test share no speaker or noise."""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import held_out
import torch
from speech_detection import LEVEL, backgrounds, held_out_rooms
from talk_scenes import Voice, chanted, spoken, whispered
from torch import Generator, Tensor

from torch_robust.data import Utterance, read_speech
from torch_robust.data.mixing import active_power, excerpt, pick, uniform
from torch_robust.data.noises import at_unit_power, seeded
from torch_robust.data.read_speech import RATE

_SHORT = 5 * RATE
_NOISE_SECONDS = 25


class Kind(NamedTuple):
    minutes: int
    pause_seconds: tuple[float, float]
    snr: float
    short_share: float = 0.3
    voice: Voice = spoken
    far_share: float = 0.0
    far_db: float = 0.0


KINDS = {
    "Talk, clean": Kind(4, (0, 1), 60),
    "Talk, 10 dB": Kind(4, (0, 1.5), 10),
    "Talk, 0 dB": Kind(4, (0, 1.5), 0),
    "Half pauses, 5 dB": Kind(8, (2, 18), 5),
    "Mostly pauses, 10 dB": Kind(10, (5, 35), 10, short_share=0.8),
    "Mostly pauses, 0 dB": Kind(10, (5, 35), 0, short_share=0.8),
    "Distant, 15 dB": Kind(4, (0, 5), 15, far_share=1),
    "Near, and far 20 dB lower": Kind(4, (0, 3), 30, far_share=0.5, far_db=-20),
    "Whispered, 15 dB": Kind(2, (1, 8), 15, voice=whispered),
    "Sung, 15 dB": Kind(2, (1, 8), 15, voice=chanted),
}
HOUR = Kind(60, (5, 35), 10, short_share=0.75)  # Four fifths of it are pauses.


class Said(NamedTuple):
    start: int
    clean: Tensor
    text: str


class Scene(NamedTuple):
    waveform: Tensor
    sentences: list[Said]


@functools.cache
def _sentences(split: str) -> tuple[list[Utterance], list[Utterance]]:
    """Short and long ones. The dev speakers have few short ones, so the training speakers lend theirs."""
    own = held_out.sentences(split)
    if split == "test":
        return held_out.voicebank_sentences("clean", 3), own
    training = read_speech.librispeech(RATE).train
    return [item for item in itertools.chain(own, training) if len(item.waveform) < _SHORT], own


def _shuffled(items: list[Utterance], generator: Generator) -> Iterator[Utterance]:
    return itertools.cycle(items[index] for index in torch.randperm(len(items), generator=generator))


def changing(sounds: list[Tensor], samples: int, generator: Generator) -> Tensor:
    """The sounds in turn, at unit power."""
    first = pick(len(sounds), generator)
    turns = range(first, first + 1 + samples // (_NOISE_SECONDS * RATE))
    parts = [excerpt(sounds[turn % len(sounds)], _NOISE_SECONDS * RATE, generator) for turn in turns]
    return torch.cat([at_unit_power(part) for part in parts])[:samples]


def scene(split: str, kind: Kind, *key: object) -> Scene:
    generator = seeded("long recordings", split, *key)
    short, long = (_shuffled(items, generator) for items in _sentences(split))
    speech = torch.zeros(60 * kind.minutes * RATE)
    sentences = []
    start = 0
    while True:
        start += int(RATE * uniform(*kind.pause_seconds, generator))
        item = next(short if uniform(0, 1, generator) < kind.short_share else long)
        voice = kind.voice(item.waveform, generator)
        gain = 1.0
        if uniform(0, 1, generator) < kind.far_share:
            voice = held_out.reverberant(voice, held_out_rooms(split)[pick(len(held_out_rooms(split)), generator)])
            gain = 10 ** (kind.far_db / 20)
        if start + len(voice) > len(speech):
            break
        speech[start : start + len(voice)] = gain * voice / active_power(voice, RATE) ** 0.5
        sentences.append(Said(start, item.waveform, " ".join(item.words)))
        start += len(voice)
    noise = changing([*backgrounds(split)["noise"], *backgrounds(split)["music"]], len(speech), generator)
    return Scene(LEVEL * (speech + 10 ** (-kind.snr / 20) * noise), sentences)
