"""Which files are cleaned, and where each one's outputs go. All is settled before anything is written."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torch_robust._utils.console import say
from torch_robust.data.audio import EXTENSIONS, visible_files

_UNREADABLE = frozenset(".3gp .aac .ac3 .amr .ape .m4a .m4b .mka .mp4 .shn .spx .webm .wma .wv".split())  # noqa: SIM905


class Job(NamedTuple):
    source: Path
    stem: Path
    """The outputs' path without their extension."""
    name: str
    """The same, relative to the output folder."""

    def output(self, ending: str) -> Path:
        return self.stem.with_name(self.stem.name + ending)


def _folded(path: Path) -> str:
    """Names that differ only in case or in how accents are composed are one file on many disks."""
    return unicodedata.normalize("NFC", str(path)).casefold()


def _identity(path: Path) -> object:
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else path.absolute()


def _search(folder: Path, output: Path) -> tuple[list[Path], list[str]]:
    """A folder's audio files, and a message for each one in a format that cannot be read."""
    files = visible_files(folder)
    if output.resolve() != folder.resolve() and output.resolve().is_relative_to(folder.resolve()):
        files = [file for file in files if not file.resolve().is_relative_to(output.resolve())]  # Earlier outputs.
    if others := [file for file in files if file.suffix.lower() not in EXTENSIONS | _UNREADABLE]:
        say(f"Passed over for lack of an audio extension: {len(others)} in {folder}, such as {others[0].name}")
    problems = [
        f"{file}: {file.suffix} files cannot be read; convert it to WAV or FLAC"
        for file in files
        if file.suffix.lower() in _UNREADABLE
    ]
    audio = [file for file in files if file.suffix.lower() in EXTENSIONS]
    return audio, problems if audio or problems else [f"{folder}: the folder holds no audio files"]


def _sources(inputs: Sequence[Path], output: Path) -> tuple[list[tuple[Path, Path]], list[str]]:
    """Each input file once, with its name relative to the folder that it was found in."""
    found: dict[Path, tuple[Path, Path]] = {}
    problems = []
    for given in inputs:
        files, refused = _search(given, output) if given.is_dir() else ([given], [])
        problems += refused
        for file in files:
            found.setdefault(
                file.parent.resolve() / file.name,
                (file, file.relative_to(given) if given.is_dir() else Path(file.name)),
            )
    return list(found.values()), problems


def plan(inputs: Sequence[Path], output: Path, endings: Sequence[str], overwrite: bool) -> tuple[list[Job], list[str]]:
    """The jobs, and a message for each input that gets none.

    Outputs are ``output/<stem>``, below the same subfolders as their input. Inputs that would share
    a stem get their extension, and if need be a number, added to it.
    """
    if output.exists() and not output.is_dir():
        raise ValueError(f"--output must be a folder, but {output} is a file")
    sources, problems = _sources(inputs, output)
    stems = Counter(_folded(name.with_suffix("")) for _, name in sources)
    taken, protected, jobs = set(stems), {_identity(file) for file, _ in sources}, []
    for file, name in sources:
        stem = name.with_suffix("")
        if stems[_folded(stem)] > 1:
            first = stem = stem.with_name(f"{stem.name}_{name.suffix[1:]}")
            number = 1
            while _folded(stem) in taken:
                stem = first.with_name(f"{first.name}_{(number := number + 1)}")
            taken.add(_folded(stem))
            say(f"{file} shares its stem with another input, so its outputs are named {stem}")
        job = Job(file, output / stem, stem.as_posix())
        existing = [job.output(ending) for ending in endings if job.output(ending).exists()]
        if any(_identity(path) in protected for path in existing):
            problems.append(f"{file}: its output would replace an input; choose another --output")
        elif existing and not overwrite:
            problems.append(f"{file}: {existing[0]} exists already; add --overwrite to replace it")
        else:
            jobs.append(job)
    return jobs, problems
