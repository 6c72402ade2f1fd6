"""What an output was made from. It stands in the WAV file's own tags, so the two appear, move and vanish together."""

import functools
import hashlib
import os
from collections.abc import Callable, Collection
from pathlib import Path
from typing import NamedTuple

from torch_robust.data.audio import wav
from torch_robust.data.audio.parts import chunks, whole_of

SOFTWARE_TAG = b"ISFT"
SOFTWARE = "torch-robust"
DIGITS = 24


class Provenance(NamedTuple):
    """Each is a digest, so that no path is given away with the audio."""

    place: str
    """Of the input."""
    content: str
    settings: str
    outputs: dict[str, str]
    """By their endings. That of the WAV file covers its samples."""

    def tag(self) -> bytes:
        outputs = [f"{ending}={digest}" for ending, digest in self.outputs.items()]
        return " ".join([SOFTWARE, self.place, self.content, self.settings, *outputs]).encode()


def real_path(file: Path, real_folder: Callable[[str], str] = os.path.realpath) -> str:
    """A link to a file is an input of its own, but a link to a folder is only another way to the same files."""
    folder, name = os.path.split(file)
    return os.path.join(real_folder(folder), name)  # noqa: PTH118 - a Path is slow to make


def real_paths() -> Callable[[Path], str]:
    """``real_path`` for many files at one moment, which looks at each folder once."""
    return functools.partial(real_path, real_folder=functools.cache(os.path.realpath))


def place_of(file: Path) -> str:
    return hashlib.sha256(os.fsencode(real_path(file))).hexdigest()[:DIGITS]


def content_of(file: Path, start: int = 0) -> str | None:
    """None for a file that cannot be read, which is reported where it is opened."""
    try:
        if not file.is_file():
            return None
        with file.open("rb") as stream:
            stream.seek(start)
            return hashlib.file_digest(stream, "sha256").hexdigest()[:DIGITS]
    except OSError:
        return None


def provenance_of(output: Path) -> Provenance | None:
    """None unless ``enhance`` wrote the file."""
    try:
        if not output.is_file():
            return None
        with output.open("rb") as stream:
            software, place, content, settings, *others = wav.read_info(whole_of(stream))[SOFTWARE_TAG].decode().split()
        outputs = dict(other.split("=") for other in others)
    except (OSError, KeyError, ValueError):
        return None
    return Provenance(place, content, settings, outputs) if software == SOFTWARE else None


def is_complete(stem: str, companions: Collection[str], content: str, settings: Collection[str]) -> bool:
    """Whether the outputs are whole, and were made from that content with one of those settings."""
    output = Path(f"{stem}.wav")
    found = provenance_of(output)
    if found is None or found.content != content or found.settings not in settings:
        return False
    with output.open("rb") as stream:
        start = next((at for name, at, _ in chunks(whole_of(stream), "little") if name == b"data"), 0)
    digests = {ending: content_of(Path(stem + ending)) for ending in companions}
    return (digests | {".wav": content_of(output, start)}).items() <= found.outputs.items()
