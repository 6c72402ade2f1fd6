"""What an output was made from. It stands in the WAV file's own tags, so the two appear, move and vanish together."""

import hashlib
import os
from pathlib import Path
from typing import NamedTuple

from torch_robust.data.audio import wav
from torch_robust.data.audio.parts import chunks, whole_of

SOFTWARE_TAG = b"ISFT"
_SOFTWARE = "torch-robust"
_DIGITS = 24


class Provenance(NamedTuple):
    """Each is a digest, so that no path is given away with the audio."""

    place: str
    """Of the input."""
    content: str
    settings: str
    companions: dict[str, str]
    """The other outputs, by their endings."""

    def tag(self) -> bytes:
        companions = [f"{ending}={digest}" for ending, digest in self.companions.items()]
        return " ".join([_SOFTWARE, self.place, self.content, self.settings, *companions]).encode()


def real_path(file: Path) -> Path:
    """A link to a file is an input of its own, but a link to a folder is only another way to the same files."""
    return Path(os.path.realpath(file.parent), file.name)


def place_of(file: Path) -> str:
    return hashlib.sha256(os.fsencode(real_path(file))).hexdigest()[:_DIGITS]


def content_of(file: Path) -> str | None:
    """None for a file that cannot be read, which is reported where it is opened."""
    try:
        if not file.is_file():
            return None
        with file.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()[:_DIGITS]
    except OSError:
        return None


def provenance_of(output: Path) -> Provenance | None:
    """None unless ``enhance`` wrote the file. One that has been cut short since has no settings."""
    try:
        if not output.is_file():
            return None
        with output.open("rb") as stream:
            whole = whole_of(stream)
            software, place, content, settings, *others = wav.read_info(whole)[SOFTWARE_TAG].decode().split()
            is_whole = any(name == b"data" and at + size <= whole.size for name, at, size in chunks(whole, "little"))
        companions = dict(other.split("=") for other in others)
    except (OSError, KeyError, ValueError):
        return None
    return Provenance(place, content, settings if is_whole else "", companions) if software == _SOFTWARE else None
