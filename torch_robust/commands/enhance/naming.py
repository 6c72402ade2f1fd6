"""The names of outputs. An input keeps the one that an earlier run gave it, whatever else is in this run."""

import collections
import contextlib
import hashlib
import itertools
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from torch_robust._utils.console import progress
from torch_robust.commands.enhance.provenance import content_of, place_of, provenance_of
from torch_robust.data.audio import AudioError, open_audio

_ARK = ".mean.ark"


class Input(NamedTuple):
    file: Path
    name: Path
    """Relative to the folder or the manifest in which it was found."""
    listed: bool = False
    """Whether a manifest will point to its output, which may then have any name."""
    keeps_order: bool = False
    """Whether a manifest counts its channels."""


def _folded(path: Path) -> str:
    """Names that differ only in case or in how accents are composed are one file on many disks."""
    return unicodedata.normalize("NFC", str(path)).casefold()


def _with_extension(name: Path) -> Path:
    return name.with_name(f"{name.stem}_{name.suffix[1:]}")


class _EarlierOutputs:
    """Those that could belong to the inputs: ``a.flac`` may have become ``a``, ``a_flac``, ``a_flac_2``, ..."""

    def __init__(self, output: Path, names: Sequence[Path]) -> None:
        plain = {_folded(name.with_suffix("")) for name in names}
        extended = {_folded(_with_extension(name)) for name in names}
        self.taken: set[str] = set()
        self._by_digest: dict[tuple[str, str], list[Path]] = collections.defaultdict(list)
        for folder in progress(list({name.parent for name in names}), "Reading earlier outputs"):
            for file in sorted((output / folder).glob("*.wav")):
                stem = folder / file.stem
                name = _folded(stem)
                series = ({name} & plain) | ({name, re.sub(r"_\d+$", "", name)} & extended)
                if series and (provenance := provenance_of(file)):
                    self.taken.add(name)
                    for key in itertools.product(series, (provenance.place, provenance.content)):
                        self._by_digest[key].append(stem)
        self._series = {series for series, _ in self._by_digest}

    def of(self, item: Input, by_content: bool) -> Iterator[Path]:
        """Each output is offered once, so that many equal inputs take no longer than different ones."""
        series = [_folded(item.name.with_suffix("")), _folded(_with_extension(item.name))]
        if self._series.intersection(series):
            digest = content_of(item.file) if by_content else place_of(item.file)
            for each in series:
                while stems := self._by_digest.get((each, digest or "")):
                    yield stems.pop(0)


def stems_of(inputs: Sequence[Input], output: Path) -> tuple[list[Path], set[int]]:
    """Each input's outputs without their ending and relative to ``output``, and the inputs that own theirs already."""
    earlier = _EarlierOutputs(output, [item.name for item in inputs] if output.exists() else [])
    owned: dict[int, Path] = {}
    claimed: set[str] = set()
    for by_content in (False, True) if earlier.taken else ():  # An input that has moved is known by its content.
        for index, item in enumerate(progress(inputs, "Matching earlier outputs")):
            unclaimed = (stem for stem in earlier.of(item, by_content) if _folded(stem) not in claimed)
            if index not in owned and (stem := next(unclaimed, None)):
                owned[index] = stem
                claimed.add(_folded(stem))

    plain = [item.name.with_suffix("") for item in inputs]
    counts = collections.Counter(map(_folded, plain))
    taken = set(counts) | earlier.taken
    numbers: collections.Counter[str] = collections.Counter()
    stems = []
    for index, item in enumerate(inputs):
        if index in owned:
            stems.append(owned[index])
            continue
        stem = plain[index]
        is_shared = counts[_folded(stem)] > 1 or _folded(stem) in (earlier.taken if item.listed else claimed)
        while is_shared and _folded(stem) in taken:
            first = _with_extension(item.name)
            numbers[_folded(first)] += 1
            number = numbers[_folded(first)]
            stem = first if number == 1 else first.with_name(f"{first.name}_{number}")
        taken.add(_folded(stem))
        stems.append(stem)
    return stems, set(owned)


def _plain_key(stem: str) -> str:
    """Without spaces. Control characters, and bytes that are not UTF-8, are written as in %E9."""
    spaceless = re.sub(r"\s", "_", stem)
    return re.sub("[\0-\x1f\x7f-\x9f\udc80-\udcff]", lambda found: f"%{ord(found[0]) % 256:02X}", spaceless)


def _written_keys(archive: Path) -> list[str]:
    import kaldiio

    with contextlib.suppress(OSError, ValueError, AssertionError), archive.open("rb") as file:
        return [key for key, _ in kaldiio.load_ark(file)]
    return []


def keys_by_channel(key: str, channels: int) -> list[str]:
    return [key] if channels == 1 else [f"{key}-{channel}" for channel in range(1, channels + 1)]


def _family(key: str) -> str:
    return re.sub(r"(-\d\d?)+$", "", key)


def ark_keys(files: Sequence[Path], stems: Sequence[Path], output: Path) -> list[str]:
    """A key for each that no other archive under ``output`` uses. If its stem's is in use, a digest is added."""
    names = [stem.as_posix() for stem in stems]
    found = (path.relative_to(output).as_posix().removesuffix(_ARK) for path in output.rglob(f"*{_ARK}"))
    others = set(found) - set(names)
    keys = [_plain_key(name) for name in names]
    sizes = collections.Counter(_family(key) for key in (*keys, *map(_plain_key, others)))
    families = {_family(key) for key in keys if sizes[_family(key)] > 1}
    near = [name for name in others if _family(_plain_key(name)) in families]
    used = set[str]().union(*(_written_keys(output / (name + _ARK)) for name in near))

    def precedence(index: int) -> tuple[bool, bool, str]:
        return (
            keys[index] not in _written_keys(output / (names[index] + _ARK)),
            keys[index] != names[index],
            names[index],
        )

    for index in sorted((index for index, key in enumerate(keys) if _family(key) in families), key=precedence):
        with contextlib.suppress(AudioError), open_audio(files[index]) as recording:
            if used.intersection(keys_by_channel(keys[index], recording.channels)):
                keys[index] += "_" + hashlib.sha256(os.fsencode(names[index])).hexdigest()[:8]
            used.update(keys_by_channel(keys[index], recording.channels))
    return keys
