"""The speech, noise and rooms that training scenes are made of."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Generator, Tensor

from torch_robust.data.audio import read_audio
from torch_robust.data.mixing import active_power, active_span, excerpt, pick, uniform
from torch_robust.data.noises import load_noises, seeded, varied_noise
from torch_robust.data.read_speech import RATE, training_files

# Each collection's share of the speech. Those with many voices count for more than their hours.
_SPEECH = {"mini_librispeech": 0.4, "librispeech_voices": 0.27, "speechocean": 0.2, "picovoice": 0.13}
_AMBIENCE = "blanket", "ambientsounds", "soundscapes", "town", "freesound_samples"
# The benchmark's babble is left out: it is made of test speech.
_BENCHMARK_NOISES = "noise:train/cafe", "noise:train/street", "noise:train/machine", "noise:extra"
_CLEAN_DECIBELS = 29
_SYNTHETIC_CLIPS = 1500
_SYNTHETIC_SECONDS = 5
_Key = TypeVar("_Key")


class Sounds(NamedTuple):
    speech: Sequence[Sequence[Tensor]]
    """Utterances by collection, without the silence at their ends and at unit active power."""
    speech_shares: list[float]
    ambience: list[Tensor]
    events: list[Tensor]
    music: list[Tensor]
    notes: list[Tensor]
    synthetic: list[Tensor]
    rooms: list[Tensor]
    """Impulse responses from 3 ms after the direct sound. ``any_noise`` needs none."""
    everyday_speech: Sequence[Tensor] = ()
    """From people's own microphones in quiet, with whatever faint background they have."""


def one_of(items: Sequence[Tensor], generator: Generator) -> Tensor:
    return items[pick(len(items), generator)]


def weighted_pick(shares: Sequence[float], generator: Generator) -> int:
    return int(torch.multinomial(torch.tensor(shares), 1, generator=generator))


def weighted_key(shares: Mapping[_Key, float], generator: Generator) -> _Key:
    return list(shares)[weighted_pick(list(shares.values()), generator)]


def read_collections(*collections: str) -> list[Tensor]:
    files = itertools.chain.from_iterable(training_files(name) for name in collections)
    return [read_audio(file, RATE) for file in files]


def trimmed(waveform: Tensor, margin: int) -> Tensor:
    """The active span and ``margin`` samples either side, at unit active power."""
    waveform = waveform - waveform.mean()
    start, end = active_span(waveform, RATE)
    return waveform[max(0, start - margin) : end + margin] / math.sqrt(active_power(waveform, RATE))


def background_decibels(speech: Tensor) -> float:
    """How far the background lies below the speech. A noisy target would teach the model to keep noise."""
    background = speech.unfold(0, RATE // 25, RATE // 50).var(1).quantile(0.05)
    return 10 * math.log10((active_power(speech, RATE) + 1e-20) / (float(background) + 1e-20))


def reflections(response: Tensor) -> Tensor:
    direct = int(response.abs().argmax())
    tail = response[direct : direct + RATE].clone()
    tail[: 3 * RATE // 1000] = 0
    return tail


def _motor(length: int, generator: Generator) -> Tensor:
    """A hum, whine or siren: harmonics of a pitch that is steady or drifts, over noise that pulses with it."""
    knots = torch.randn(1, 1, 2 + pick(8, generator), generator=generator)
    drift = torch.nn.functional.interpolate(knots, length, mode="linear")[0, 0] * 10 ** uniform(-3.5, -0.8, generator)
    hertz = 2 ** uniform(4, 10.5, generator) * drift.double().exp()
    period = torch.randn(256, dtype=torch.complex64, generator=generator)
    period *= torch.arange(1, 257) ** -uniform(0.3, 2, generator)
    period[0] = 0
    period[int(RATE / 2 / hertz.max()) + 1 :] = 0
    table = torch.fft.irfft(period, 8192)
    tone = table[((hertz.cumsum(0) / RATE).frac() * 8192).long()] / table.std()
    hiss = torch.randn(length, generator=generator) * (1 + uniform(0, 1, generator) * tone)
    return tone + 10 ** uniform(-2, 0, generator) * hiss


def _synthetic(index: int) -> Tensor:
    generator = seeded("synthetic", index)
    length = _SYNTHETIC_SECONDS * RATE
    return _motor(length, generator) if index % 5 == 0 else varied_noise([], length, RATE, generator)


def clean_speech(collection: str) -> list[Tensor]:
    return [
        trimmed(item, RATE // 6) for item in read_collections(collection) if background_decibels(item) > _CLEAN_DECIBELS
    ]


def noise_sounds(talkers: Sequence[Tensor]) -> Sounds:
    """All that ``any_noise`` needs, with babble made of ``talkers``."""
    return Sounds(
        speech=[[trimmed(item, RATE // 6) for item in talkers if item.std() > 0]],
        speech_shares=[1.0],
        # The benchmark's few noises are the only streets and cafes, so they count thrice.
        ambience=read_collections(*_AMBIENCE) + 3 * list(load_noises(_BENCHMARK_NOISES, RATE, "train").values()),
        events=[trimmed(item, RATE // 4) for item in read_collections("esc10")],
        music=read_collections("helland", "songs"),
        notes=[trimmed(item, RATE // 10) for item in read_collections("sonic_pi")],
        synthetic=[_synthetic(index) for index in range(_SYNTHETIC_CLIPS)],
        rooms=[],
    )


def training_sounds() -> Sounds:
    return noise_sounds([])._replace(
        speech=[clean_speech(name) for name in _SPEECH],
        speech_shares=list(_SPEECH.values()),
        rooms=[reflections(item) for item in read_collections("rooms")],
    )


def talk(sounds: Sounds, length: int, generator: Generator) -> Tensor:
    """Utterances of one collection in a row, with pauses."""
    utterances = sounds.speech[weighted_pick(sounds.speech_shares, generator)]
    result = torch.zeros(length)
    place = 0 if pick(2, generator) else pick(RATE, generator)
    while place < length:
        utterance = one_of(utterances, generator)
        start = pick(max(1, len(utterance) - length // 2), generator) if len(utterance) > length else 0
        piece = utterance[start : start + length - place]
        result[place : place + len(piece)] = piece
        place += len(piece) + pick(RATE // 2, generator)
    return result


def _babble(sounds: Sounds, length: int, generator: Generator) -> Tensor:
    result = torch.zeros(length)
    for _ in range(round(2 ** uniform(2, 4.5, generator))):
        utterance = one_of(sounds.speech[weighted_pick(sounds.speech_shares, generator)], generator)
        result.add_(excerpt(utterance, length, generator), alpha=uniform(0.5, 1, generator))
    return result


def _struck(sounds: Sounds, length: int, generator: Generator) -> Tensor:
    """A few drums, notes or knocks, each struck again and again."""
    result = torch.zeros(length)
    for _ in range(1 + pick(4, generator)):
        note = one_of(sounds.notes, generator)
        for _ in range(1 + pick(min(16, 2 * length // len(note) + 1), generator)):
            start = pick(length, generator)
            result[start : start + len(note)].add_(note[: length - start], alpha=uniform(0.2, 1, generator))
    return result


def _from(field: str) -> Callable[[Sounds, int, Generator], Tensor]:
    return lambda sounds, length, generator: excerpt(one_of(getattr(sounds, field), generator), length, generator)


_NOISE_SHARES = {
    _from("ambience"): 0.27,
    _from("events"): 0.15,
    _from("music"): 0.13,
    _from("synthetic"): 0.2,
    _struck: 0.09,
    _babble: 0.16,
}


def any_noise(sounds: Sounds, length: int, generator: Generator) -> Tensor:
    kind = weighted_key(_NOISE_SHARES, generator)
    noise = kind(sounds, length, generator)
    return noise.flip(0) if pick(8, generator) == 0 else noise
