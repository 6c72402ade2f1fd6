"""Which files are cleaned, and where each one's outputs go. All is settled before anything is written."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torch_robust._utils.console import say
from torch_robust._utils.files import remove_abandoned
from torch_robust.commands.enhance.naming import Input, ark_keys, stems_of
from torch_robust.commands.enhance.provenance import place_of, provenance_of, real_path
from torch_robust.data.audio.folders import EXTENSIONS, visible_files
from torch_robust.data.manifests.reading import is_manifest, read_manifest
from torch_robust.data.manifests.rewriting import rewritten


class Job(NamedTuple):
    source: Path
    stem: Path
    """The outputs' path without their extension."""
    key: str
    """In Kaldi archives."""
    keeps_order: bool
    replaces: object
    """The ``identity`` of the WAV file that it may replace."""

    def output(self, ending: str) -> Path:
        return self.stem.with_name(self.stem.name + ending)


class Manifest(NamedTuple):
    source: Path
    recordings: set[Path]
    """Their real paths."""
    files: dict[Path, bytes]
    """What is written once they are all cleaned."""


class Plan(NamedTuple):
    jobs: list[Job]
    manifests: list[Manifest]
    problems: list[str]
    """A message for each input that gets no job."""


class Policy(NamedTuple):
    endings: Sequence[str]
    overwrite: bool
    resume: bool


def identity(path: Path) -> object:
    """Of a file under any of its names, or None if there is none."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino, status.st_mtime_ns


def _without_outputs(files: list[Path], folder: Path, output: Path) -> list[Path]:
    """An earlier run's outputs may lie among the inputs."""
    outputs = output.resolve()
    if not folder.resolve().is_relative_to(outputs):
        return [file for file in files if not file.parent.resolve().is_relative_to(outputs)]
    places = {place_of(file) for file in files}
    return [file for file in files if not ((made := provenance_of(file)) and made.place in places)]


def _search(folder: Path, output: Path, is_kaldi: bool) -> tuple[list[Input], list[str]]:
    """A folder's audio files, and a message for each part of it that cannot be searched."""
    problems: list[str] = []
    files = visible_files(folder, lambda error: problems.append(f"{error.filename}: {error.strerror}"))
    files = _without_outputs(files, folder, output)
    audio = [file for file in files if file.suffix.lower() in EXTENSIONS]
    others = [file for file in files if file.suffix.lower() not in EXTENSIONS]
    if others and not is_kaldi:
        say(f"Passed over for lack of an audio extension: {len(others)} in {folder}, such as {others[0].name}")
    if not audio and not problems and not is_kaldi:
        problems.append(f"{folder}: the folder holds no audio files")
    return [Input(file, file.relative_to(folder)) for file in audio], problems


def _listed(manifest: Path, output: Path) -> list[Input]:
    """Its recordings. Those below its folder keep their subfolders."""
    keeps_order = any(entry.channel is not None for entry in read_manifest(manifest, needs_text=False))
    recordings: dict[Path, Path] = {}
    rewritten(manifest, output, lambda recording: recordings.setdefault(recording, recording))
    folder = (manifest if manifest.is_dir() else manifest.parent).absolute()
    inputs = []
    for file in recordings:
        is_below = folder in file.absolute().parents and ".." not in file.absolute().relative_to(folder).parts
        name = file.absolute().relative_to(folder) if is_below else Path(file.name or "recording")
        inputs.append(Input(file, name, listed=True, keeps_order=keeps_order))
    return inputs


def _inputs(given: Sequence[Path], output: Path) -> tuple[list[Input], dict[Path, set[Path]], list[str]]:
    """Each input file once, each manifest's recordings, and a message for whatever cannot be listed."""
    found = []
    manifests = {}
    problems = []
    for path in dict.fromkeys(given):
        if is_manifest(path):
            try:
                listed = _listed(path, output)
                manifests[path] = {real_path(item.file) for item in listed}
                found += listed
            except (ValueError, OSError) as error:
                problems.append(str(error))
        if os.path.isdir(path):  # noqa: PTH112 - unlike Path.is_dir, it never raises
            audio, unsearched = _search(path, output, is_kaldi=is_manifest(path))
            found += audio
            problems += unsearched
        elif not is_manifest(path):
            found.append(Input(path, Path(path.name)))
    unique: dict[Path, Input] = {}
    for item in found:
        unique.setdefault(real_path(item.file), item)
    return list(unique.values()), manifests, problems


def _obstacle(job: Job, is_owner: bool, inputs: set[object], policy: Policy) -> str | None:
    try:
        existing = [job.output(ending) for ending in policy.endings if job.output(ending).exists()]
    except OSError as error:
        return f"cannot write its output ({error.strerror})"
    if any(identity(path) in inputs for path in existing):
        return "its output would replace an input; choose another --output"
    if not existing or policy.overwrite or (is_owner and policy.resume):
        return None
    if is_owner:
        return f"{existing[0]} exists already; add --resume to keep it if it is complete, or --overwrite to replace it"
    return f"{existing[0]} exists already, and is not known to come from this input; add --overwrite to replace it"


def _check_manifest(manifest: Manifest, others: Sequence[Manifest], policy: Policy) -> None:
    folder = manifest.source if manifest.source.is_dir() else manifest.source.parent
    for path, content in manifest.files.items():
        if any(path in other.files and other.files[path] != content for other in others):
            raise ValueError(f"{manifest.source}: another manifest becomes {path} too; give each its own --output")
        if path.exists() and identity(path) == identity(folder / path.name):
            raise ValueError(f"{manifest.source}: its output would replace it; choose another --output")
        if path.exists() and not policy.overwrite and path.read_bytes() != content:
            raise ValueError(f"{manifest.source}: {path} exists already, and differs; add --overwrite to replace it")


def plan(given: Sequence[Path], output: Path, policy: Policy) -> Plan:
    """Outputs are ``output/<stem>``, below the same subfolders as their input. A manifest that clashes is an error."""
    if output.exists() and not output.is_dir():
        raise ValueError(f"--output must be a folder, but {output} is a file")
    inputs, listings, problems = _inputs(given, output)
    stems, owners = stems_of(inputs, output)
    files = [item.file for item in inputs]
    keys = ark_keys(files, stems, output) if ".mean.ark" in policy.endings else [""] * len(inputs)
    protected = {identity(file) for file in files} - {None}
    jobs = []
    for index, (item, stem, key) in enumerate(zip(inputs, stems, keys, strict=True)):
        if stem != item.name.with_suffix("") and not item.listed:
            say(f"{item.file} shares its stem with another input, so its outputs are named {stem}")
        job = Job(item.file, output / stem, key, item.keeps_order, identity(output / f"{stem}.wav"))
        if obstacle := _obstacle(job, index in owners, protected, policy):
            problems.append(f"{item.file}: {obstacle}")
        else:
            jobs.append(job)

    root = output.resolve()
    cleaned = {real_path(file): root / f"{stem}.wav" for file, stem in zip(files, stems, strict=True)}
    manifests: list[Manifest] = []
    for source, recordings in listings.items():
        manifest = Manifest(source, recordings, rewritten(source, root, lambda file: cleaned[real_path(file)]))
        _check_manifest(manifest, manifests, policy)
        manifests.append(manifest)
    for folder in {output} | {job.stem.parent for job in jobs}:
        remove_abandoned(folder.glob(".*.partial"))
    return Plan(jobs, manifests, problems)
