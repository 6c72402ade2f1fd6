"""A few hours of sounds in memory, which each turn of a run draws anew from corpora of any size.

So memory does not grow with the corpora, and the work that only a host can do is done once for many scenes.
"""

import functools
import itertools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torch_robust.data.audio import AudioError
from torch_robust.data.inputs import Source
from torch_robust.data.mixing import pick, uniform
from torch_robust.data.noises import seeded
from torch_robust.data.read_speech import RATE
from torch_robust.simulation.library import Library
from torch_robust.simulation.noise import levelled
from torch_robust.simulation.rooms import aligned
from torch_robust.training.sounds import recordings
from torch_robust.training.sounds.sets import ASSEMBLED, SYNTHESISED, Listed, SoundSet
from torch_robust.training.workers import Ahead

_MOST_COPIES = 8  # Of a small set's recordings, each at another speed.
_AT_OWN_SPEED = 0.3  # Of the recordings. Otherwise half are slowed down, which empties their top band.
_LEAST_TRIES = 50
_SILENT_POWER = 1e-12
_STOCK_SECONDS = 600  # What babble or singing is made from.


class Role(NamedTuple):
    """What a list of sets is for."""

    kind: str
    """One of "speech", "noise" and "room"."""
    size: float
    """As a fraction of the pool's hours. A room counts as a second."""
    speeds: tuple[float, float] = (1, 1)
    coded: float = 0.0
    """The chance that a recording goes through a codec."""


ROLES = {
    "speech": Role("speech", 1, (0.8, 1.25), 0.05),
    "quiet_speech": Role("speech", 0.15, (0.8, 1.25), 0.25),
    "singing": Role("speech", 0.04, (0.8, 1.25)),
    "noises": Role("noise", 0.5, (0.6, 1.55), 0.05),
    "music": Role("noise", 0.12, (0.6, 1.55), 0.05),
    "whines": Role("noise", 0.05),
    "rooms": Role("room", 0.03),
}


class _Part(NamedTuple):
    """One set in one role."""

    name: str
    role: Role
    sounds: SoundSet
    sources: Sequence[Source | Tensor | str]
    spare: Sequence[Source | Tensor | str]
    seconds: float


def _usable(part: _Part, source: Source | Tensor | str, generator: Generator) -> tuple[Tensor | None, float]:
    """A stretch of a source, unless it is silent or is speech that is not clean, and the seconds of the whole."""
    if isinstance(source, str):
        return SYNTHESISED[source](generator), math.inf
    if isinstance(source, Source) and part.role.kind == "room":  # The mean of microphones is no room's response.
        source = source._replace(channel=source.channel or 0)
    waveform, seconds = recordings.read_stretch(source, generator)
    if part.role.kind == "room":
        return waveform if waveform.any() else None, 1
    if len(waveform) < RATE // 10 or not waveform.var() > _SILENT_POWER:
        return None, seconds
    is_screened = part.role.kind == "speech" and part.sounds.clean_db is not None
    if is_screened and recordings.background_decibels(waveform) < (part.sounds.clean_db or 0):
        return None, seconds
    return waveform, seconds


def _left_out(part: _Part, how_much: str) -> str:
    message = f"{part.name}: {how_much} of {part.sounds.name} is silent, too short or unreadable"
    if part.role.kind != "speech" or part.sounds.clean_db is None:
        return message
    return f"{message}, or has no pauses that lie {part.sounds.clean_db} dB down; clean_db sets that limit"


def _stretches(part: _Part, generator: Generator) -> Iterator[Tensor]:
    """Of the sources in a random order, again and again. It ends when a small set has been heard often enough."""
    totals: dict[int, float] = {}
    heard = 0.0
    hits = last_hit = 0
    order = torch.randperm(len(part.sources), generator=generator).tolist()
    for tries, index in enumerate(itertools.cycle(order), 1):
        try:
            waveform, totals[index] = _usable(part, part.sources[index], generator)
        except AudioError as error:  # One damaged file among thousands must not end a long run.
            warnings.warn(f"leaving out {error}", stacklevel=1)
            waveform = None
        if waveform is not None:
            heard += 1 if part.role.kind == "room" else len(waveform) / RATE
            hits += 1
            last_hit = tries
            yield waveform
        if tries == _LEAST_TRIES and hits < tries / 4 and not part.spare:
            warnings.warn(_left_out(part, "most"), stacklevel=1)
        if tries - last_hit > max(len(order), _LEAST_TRIES):
            break
        if index == order[-1] and hits and heard >= _MOST_COPIES * sum(totals.values()):
            break
    if not hits and part.spare:
        yield from _stretches(part._replace(sources=part.spare, spare=()), generator)
    elif not hits:
        raise ValueError(_left_out(part, "all"))


def _up_to(seconds: float, waveforms: Iterator[Tensor]) -> list[Tensor]:
    taken = []
    for waveform in waveforms:
        taken.append(waveform)
        seconds -= max(1, len(waveform) / RATE)
        if seconds <= 0:
            break
    return taken


def _treated(role: Role, waveform: Tensor, generator: Generator) -> Tensor:
    if role.kind == "room":
        return aligned(waveform)[:RATE]
    if uniform(0, 1, generator) >= _AT_OWN_SPEED:
        waveform = recordings.at_speed(waveform, role.speeds, generator)
    if uniform(0, 1, generator) < role.coded:
        waveform = recordings.through_codec(waveform, recordings.CODECS[pick(len(recordings.CODECS), generator)])
    return recordings.trimmed(waveform, RATE // 4) if role.kind == "speech" else levelled(waveform, RATE)


def _read(part: _Part, generator: Generator) -> list[Tensor]:
    waveforms = _stretches(part, generator)
    if part.sounds.into is not None:
        stock = [recordings.trimmed(item, RATE // 10) for item in _up_to(min(part.seconds, _STOCK_SECONDS), waveforms)]
        waveforms = (ASSEMBLED[part.sounds.into](stock, generator) for _ in itertools.count())
    taken = _up_to(part.seconds, (_treated(part.role, waveform, generator) for waveform in waveforms))
    return [torch.cat(taken)] if part.role.kind == "speech" else taken  # Utterances follow each other.


def _read_part(parts: Sequence[_Part], key: object, index: int) -> list[Tensor]:
    """The parts of all turns are numbered through."""
    return _read(parts[index % len(parts)], seeded(key, index))


class Pool:
    """A turn's sounds depend on its number and on ``key`` alone. Workers read the next turn's ahead.

    Args:
        lists: By the name of their role.
        hours: Of speech in a turn. The other roles have their fractions of it.
    """

    def __init__(
        self,
        lists: Mapping[str, Sequence[Listed]],
        hours: float,
        key: object,
        workers: int = 0,
        roles: Mapping[str, Role] = ROLES,
    ) -> None:
        speech = list(itertools.chain.from_iterable(each.sources for each in lists.get("speech", ())))
        self.key = key
        self.lists = lists
        self.parts = []
        for name, sets in lists.items():
            seconds = 3600 * hours * roles[name].size / sum(each.sounds.share for each in sets)
            for sounds, sources, spare in sets:
                self.parts.append(_Part(name, roles[name], sounds, sources or speech, spare, seconds * sounds.share))
        self._read = Ahead(functools.partial(_read_part, self.parts, key), workers, len(self.parts))

    def libraries(self, turn: int) -> dict[str, Library]:
        libraries = {}
        indices = itertools.count(turn * len(self.parts))
        for name, sets in self.lists.items():
            shares = [each.sounds.share for each in sets]
            libraries[name] = Library.prepared([self._read(next(indices)) for _ in sets], shares, RATE)
        return libraries
