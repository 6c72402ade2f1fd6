"""The recordings that the command's files, folders and manifests name."""

import os
from collections.abc import Sequence
from pathlib import Path

from torch_robust._utils.console import say
from torch_robust.commands.enhance.naming import Input
from torch_robust.commands.enhance.provenance import place_of, provenance_of, real_paths
from torch_robust.data.audio.folders import EXTENSIONS, visible_files
from torch_robust.data.manifests.reading import is_manifest, read_manifest
from torch_robust.data.manifests.rewriting import recordings_of

_MANY = 10_000  # Rows, which take a second to plan.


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


def _listed(manifest: Path) -> tuple[list[Input], set[Path]]:
    """Its recordings, of which those below its folder keep their subfolders, and the clean sides of its pairs."""
    entries = read_manifest(manifest, needs_text=False)
    if len(entries) >= _MANY:
        say(f"Planning the {len(entries):,} rows of {manifest}")
    keeps_order = any(entry.channel is not None for entry in entries)
    folder = (manifest if manifest.is_dir() else manifest.parent).absolute()
    depth = len(folder.parts)
    inputs = []
    for file in recordings_of(manifest):
        parts = file.absolute().parts
        is_below = len(parts) > depth and parts[:depth] == folder.parts and ".." not in parts[depth:]
        name = Path(*parts[depth:]) if is_below else Path(file.name or "recording")
        inputs.append(Input(file, name, listed=True, keeps_order=keeps_order))
    return inputs, {entry.path for entry in entries if entry.noisy}


class Inputs:
    """Each input file once, each manifest's recordings, and a message for whatever cannot be listed."""

    def __init__(self, given: Sequence[Path], output: Path) -> None:
        self.real_path = real_paths()
        self.files: dict[str, Input] = {}
        """By their real paths."""
        self.references: set[Path] = set()
        self.manifests: dict[Path, set[str]] = {}
        self.audio_folders: set[Path] = set()
        """Kaldi folders that hold audio. They are cleaned as any folder is, even if their tables cannot be used."""
        self.problems: list[str] = []
        for path in dict.fromkeys(given):
            found = [] if is_manifest(path) else [Input(path, Path(path.name))]
            if os.path.isdir(path):  # noqa: PTH112 - unlike Path.is_dir, it never raises
                found, unsearched = _search(path, output, is_kaldi=is_manifest(path))
                self.problems += unsearched
                self.audio_folders |= {path} if found else set()
            for item in (*(self._from_manifest(path) if is_manifest(path) else ()), *found):
                place = self.real_path(item.file)
                first = self.files.setdefault(place, item)
                if item.keeps_order:
                    self.files[place] = first._replace(keeps_order=True)

    def _from_manifest(self, path: Path) -> list[Input]:
        try:
            listed, references = _listed(path)
            if path in self.audio_folders and (gone := [item.file for item in listed if not item.file.is_file()]):
                raise ValueError(f"{path}: it lists {gone[0]}, which is missing")
        except (ValueError, OSError) as error:
            if path in self.audio_folders:
                say(f"warning: {error}. Only the folder's audio files are cleaned")
            else:
                self.problems.append(str(error))
            return []
        self.manifests[path] = {self.real_path(item.file) for item in listed}
        self.references |= references
        return listed
