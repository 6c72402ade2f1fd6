"""Which files are cleaned, and where each one's outputs go. All is settled before anything is written."""

import itertools
import os
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torch_robust._utils.console import say
from torch_robust.data.audio.folders import EXTENSIONS, visible_files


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
    try:
        status = path.stat()
    except OSError:
        return path.absolute()
    return status.st_dev, status.st_ino


def _search(folder: Path, output: Path) -> tuple[list[Path], list[str]]:
    """A folder's audio files, and a message for each part of it that cannot be searched."""
    problems: list[str] = []
    files = visible_files(folder, lambda error: problems.append(f"{error.filename}: {error.strerror}"))
    outputs = output.resolve()
    if not folder.resolve().is_relative_to(outputs):
        files = [file for file in files if not file.parent.resolve().is_relative_to(outputs)]  # Of an earlier run.
    if others := [file for file in files if file.suffix.lower() not in EXTENSIONS]:
        say(f"Passed over for lack of an audio extension: {len(others)} in {folder}, such as {others[0].name}")
    audio = [file for file in files if file.suffix.lower() in EXTENSIONS]
    if not audio and not problems:
        problems.append(f"{folder}: the folder holds no audio files")
    return audio, problems


def _sources(inputs: Sequence[Path], output: Path) -> tuple[list[tuple[Path, Path]], list[str]]:
    """Each input file once, with its name relative to the folder that it was found in."""
    found: dict[Path, tuple[Path, Path]] = {}
    problems = []
    for given in inputs:
        is_folder = os.path.isdir(given)  # noqa: PTH112 - unlike Path.is_dir, it never raises
        files, unsearched = _search(given, output) if is_folder else ([given], [])
        problems += unsearched
        for file in files:
            name = file.relative_to(given) if is_folder else Path(file.name)
            found.setdefault(Path(os.path.realpath(file.parent), file.name), (file, name))
    return list(found.values()), problems


def _free_stem(name: Path, taken: set[str]) -> Path:
    """The stem with the extension, and if need be a number, added to it."""
    first = name.with_name(f"{name.stem}_{name.suffix[1:]}")
    numbered = (first.with_name(f"{first.name}_{number}") for number in itertools.count(2))
    return next(stem for stem in itertools.chain([first], numbered) if _folded(stem) not in taken)


def _obstacle(job: Job, endings: Sequence[str], inputs: set[object], overwrite: bool) -> str | None:
    try:
        existing = [job.output(ending) for ending in endings if job.output(ending).exists()]
    except OSError as error:
        return f"cannot write its output ({error.strerror})"
    if any(_identity(path) in inputs for path in existing):
        return "its output would replace an input; choose another --output"
    if existing and not overwrite:
        return f"{existing[0]} exists already; add --overwrite to replace it"
    return None


def plan(inputs: Sequence[Path], output: Path, endings: Sequence[str], overwrite: bool) -> tuple[list[Job], list[str]]:
    """The jobs, and a message for each input that gets none.

    Outputs are ``output/<stem>``, below the same subfolders as their input. Inputs that would share
    a stem get their extension, and if need be a number, added to it.
    """
    if output.exists() and not output.is_dir():
        raise ValueError(f"--output must be a folder, but {output} is a file")
    sources, problems = _sources(inputs, output)
    stems = Counter(_folded(name.with_suffix("")) for _, name in sources)
    taken = set(stems)
    protected = {_identity(file) for file, _ in sources}
    jobs = []
    for file, name in sources:
        stem = name.with_suffix("")
        if stems[_folded(stem)] > 1:
            stem = _free_stem(name, taken)
            taken.add(_folded(stem))
            say(f"{file} shares its stem with another input, so its outputs are named {stem}")
        job = Job(file, output / stem, stem.as_posix())
        if obstacle := _obstacle(job, endings, protected, overwrite):
            problems.append(f"{file}: {obstacle}")
        else:
            jobs.append(job)
    return jobs, problems
