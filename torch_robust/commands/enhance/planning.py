"""Which files are cleaned, and where each one's outputs go. All is settled before anything is written."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torch_robust._utils.console import progress, say
from torch_robust._utils.files import remove_abandoned
from torch_robust.commands.enhance.inputs import Inputs
from torch_robust.commands.enhance.naming import ark_keys, stems_of
from torch_robust.commands.enhance.provenance import SOFTWARE, provenance_of
from torch_robust.data.manifests.rewriting import kaldi_tables, rewritten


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
    recordings: set[str]
    """Their real paths."""
    files: dict[Path, bytes]
    """What is written once they are all cleaned."""


class Options(NamedTuple):
    dry: float | None
    features: str | None
    plot: bool
    overwrite: bool
    resume: bool
    track: int | None

    @property
    def companions(self) -> list[str]:
        """The endings of the outputs beside the WAV file."""
        features = [f".mean.{self.features}", f".variance.{self.features}"] if self.features else []
        return [*features, ".png"] if self.plot else features


def identity(path: str | Path) -> object:
    """Of a file under any of its names and on any machine that mounts it, or None if there is none."""
    try:
        status = os.stat(path)  # noqa: PTH116 - a Path is slow to make
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def _looks_like_output(path: Path) -> bool:
    """For the other outputs of a WAV file that has been removed."""
    if path.suffix != ".png":
        return path.suffix != ".wav"
    with contextlib.suppress(OSError), path.open("rb") as file:
        return SOFTWARE.encode() in file.read(200)
    return False


def _obstacle(job: Job, is_owner: bool, inputs: set[object], options: Options) -> str | None:
    try:
        existing = {ending: path for ending in (".wav", *options.companions) if (path := job.output(ending)).exists()}
    except OSError as error:
        return f"cannot write its output ({error.strerror})"
    if any(identity(path) in inputs for path in existing.values()):
        return "its output would replace an input; choose another --output"
    if not existing or options.overwrite:
        return None
    if is_owner and (made := provenance_of(job.output(".wav"))):
        foreign = [path for ending, path in existing.items() if ending not in made.outputs]
    else:
        foreign = [path for path in existing.values() if not _looks_like_output(path)]
    if foreign:
        return f"{foreign[0]} exists already, and is not known to come from this input; add --overwrite to replace it"
    if options.resume:
        return None
    first, *_ = existing.values()
    return f"{first} exists already; add --resume to keep it if it is complete, or --overwrite to replace it"


def _check_manifest(manifest: Manifest, others: Sequence[Manifest], output: Path, options: Options) -> None:
    folder = manifest.source if manifest.source.is_dir() else manifest.source.parent
    for path, content in manifest.files.items():
        if any(path in other.files and other.files[path] != content for other in others):
            raise ValueError(f"{manifest.source}: another manifest becomes {path} too; give each its own --output")
        if path.exists() and identity(path) == identity(folder / path.name):
            raise ValueError(f"{manifest.source}: its output would replace it; choose another --output")
        if path.exists() and not options.overwrite and path.read_bytes() != content:
            raise ValueError(f"{manifest.source}: {path} exists already, and differs; add --overwrite to replace it")
    if manifest.source.is_dir() and (stale := set(kaldi_tables(output)) - set(manifest.files)):
        raise ValueError(f"{manifest.source}: {min(stale)} is of other data; remove it, or choose another --output")


def _manifests(inputs: Inputs, cleaned: dict[str, Path], output: Path, options: Options) -> list[Manifest]:
    manifests: list[Manifest] = []
    for source, recordings in inputs.manifests.items():
        manifest = Manifest(source, recordings, rewritten(source, output, lambda file: cleaned[inputs.real_path(file)]))
        try:
            _check_manifest(manifest, manifests, output, options)
            manifests.append(manifest)
        except ValueError as error:
            if source not in inputs.audio_folders:
                raise
            say(f"warning: {error}. Only the audio is written")
    return manifests


def plan(given: Sequence[Path], output: Path, options: Options) -> tuple[list[Job], list[Manifest], list[str]]:
    """Also a message for each input that gets no job. A manifest that clashes is an error."""
    if output.exists() and not output.is_dir():
        raise ValueError(f"--output must be a folder, but {output} is a file")
    found = Inputs(given, output)
    inputs = list(found.files.values())
    problems = found.problems
    stems, owners = stems_of(inputs, output)
    files = [item.file for item in inputs]
    keys = ark_keys(files, stems, output) if options.features == "ark" else [""] * len(inputs)
    protected = {identity(file) for file in (*files, *found.references)} - {None}
    jobs = []
    for index, (item, stem, key) in enumerate(zip(progress(inputs, "Planning"), stems, keys, strict=True)):
        if not item.listed and stem != item.name.with_suffix(""):
            say(f"{item.file} shares its stem with another input, so its outputs are named {stem}")
        target = output / stem
        job = Job(item.file, target, key, item.keeps_order, identity(f"{target}.wav"))
        if obstacle := _obstacle(job, index in owners, protected, options):
            problems.append(f"{item.file}: {obstacle}")
        else:
            jobs.append(job)

    root = output.resolve()
    cleaned = {place: root / f"{stem}.wav" for place, stem in zip(found.files, stems, strict=True)}
    manifests = _manifests(found, cleaned, root, options)
    for folder in {output} | {job.stem.parent for job in jobs}:
        remove_abandoned(folder.glob(".*.partial"))
    return jobs, manifests, problems
