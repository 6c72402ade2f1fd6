"""One entry of a recipe's lists of speech, noises or rooms, and the recordings that it names."""

import functools
import glob
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from torch import Generator, Tensor

from torch_robust._utils import checks
from torch_robust.data import collections, noises, read_speech, rooms
from torch_robust.data.inputs import Source, sources_in
from torch_robust.data.mixing import uniform
from torch_robust.data.read_speech import RATE
from torch_robust.training.sounds.noises import babble, narrowband, struck, synthetic
from torch_robust.training.sounds.recordings import CLEAN_DECIBELS
from torch_robust.training.sounds.singing import sung

_HELD_OUT_EVERY = 20


def _image_method(generator: Generator) -> Tensor:
    return rooms.simulated_room(uniform(0.2, 1, generator), (0.7, 5), generator, most_reflections=60)


SYNTHESISED: dict[str, Callable[[Generator], Tensor]] = {
    "synthetic": synthetic,
    "narrowband": narrowband,
    "diffuse": rooms.diffuse_room,
    "image_method": _image_method,
    **{name: functools.partial(noise, 5 * RATE, RATE) for name, noise in noises.SYNTHETIC.items()},
}
ASSEMBLED: dict[str, Callable[[Sequence[Tensor], Generator], Tensor]] = {
    "babble": babble,
    "struck": struck,
    "sung": sung,
}


def _named_files(name: str) -> list[Path] | None:
    kind, _, which = name.partition(":")
    if kind == "collection":
        return read_speech.training_files(checks.choice("a collection", which, collections.COLLECTIONS))
    if name == "speech:dev":
        return read_speech.dev_files()
    return noises.files_of(name) if kind == "noise" else None


def _sources(name: str) -> list[Source]:
    if (files := _named_files(name)) is not None:
        return [Source(str(file), file) for file in files]
    path = Path(name).expanduser()
    matches = [str(path)] if path.exists() else sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207 - it may be absolute
    if not matches:
        raise ValueError(f"{name} is no file or folder, and none of {', '.join(SYNTHESISED)}")
    return list(itertools.chain.from_iterable(map(sources_in, matches)))


@dataclass(frozen=True)
class SoundSet:
    """``configs/sounds/own.yaml`` explains the keys. In code, ``path`` may hold ``(samples,)`` tensors at 16 kHz."""

    short_key = "path"

    path: Any = None
    share: float = 1.0
    into: str | None = None
    clean_db: float | None = CLEAN_DECIBELS

    def __post_init__(self) -> None:
        checks.number("share", self.share, above=0)
        is_named = self.paths and all(isinstance(path, str | Tensor) for path in self.paths)
        if not is_named and not (self.path is None and self.into):
            raise ValueError(f"path must be a name or a list of names, got {self.path!r}")
        if self.into is not None:
            checks.choice("into", self.into, ASSEMBLED)

    @property
    def paths(self) -> list[str | Tensor]:
        return self.path if isinstance(self.path, list) else [self.path]

    @property
    def name(self) -> str:
        return ", ".join(path for path in self.paths if isinstance(path, str)) or "the speech"


class Listed(NamedTuple):
    sounds: SoundSet
    sources: Sequence[Source | Tensor | str]
    """A name stands for a kind of sound that is synthesised. Without any, the set is made of the speech."""
    spare: Sequence[Source | Tensor | str] = ()
    """For when none of those is usable."""


def listed(name: str, sets: Sequence[SoundSet]) -> list[Listed]:
    """Finds the recordings of the list ``name``, and fetches them if need be. It reads none."""
    result = []
    for sounds in sets:
        sources: list[Source | Tensor | str] = []
        for path in () if sounds.path is None else sounds.paths:
            try:
                sources += [path] if isinstance(path, Tensor) or path in SYNTHESISED else _sources(path)
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None
        result.append(Listed(sounds, sources))
    return result


def split(sets: Sequence[Listed]) -> tuple[list[Listed], list[Listed]]:
    """For training and for dev, which gets every twentieth recording. A set of fewer is in both."""
    train = []
    dev = []
    for sounds, sources, _ in sets:
        held_out = range(_HELD_OUT_EVERY - 1, len(sources), _HELD_OUT_EVERY)
        train.append(Listed(sounds, [source for index, source in enumerate(sources) if index not in held_out]))
        dev.append(Listed(sounds, [sources[index] for index in held_out] or sources, sources))
    return train, dev
