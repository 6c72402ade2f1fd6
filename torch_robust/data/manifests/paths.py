"""Where the recording is that a manifest's cell names."""

import functools
import itertools
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

from torch_robust.data.audio.folders import EXTENSIONS

_PLACEHOLDER = re.compile(r"^(\{\w+\}|\$\w+)[/\\]")  # SpeechBrain's {data_root} and $data_root.
_FROM_WORKING_FOLDER = "audio_filepath", "wav"  # The columns of NeMo and SpeechBrain, which look there.
_WORKING_FOLDER = Path()


@functools.lru_cache(16)
def folders_of(manifest: Path, *path_columns: str) -> tuple[Path, ...]:
    folders = manifest.parent, manifest.parent / "clips"  # Common Voice's paths leave that folder out.
    return (*folders, _WORKING_FOLDER) if path_columns and path_columns[0] in _FROM_WORKING_FOLDER else folders


def candidates(text: str, folders: Sequence[Path]) -> Iterator[str]:
    """In the order of trial, allowing for Windows separators and decomposed accents. A ``Path`` is slow to make."""
    spellings = [text] + [unicodedata.normalize(form, text.replace("\\", "/")) for form in ("NFC", "NFD")]
    if _PLACEHOLDER.match(text):
        spellings = [_PLACEHOLDER.sub("", spelling) for spelling in spellings] + [text]
        folders = [*folders, *folders[0].resolve().parents, _WORKING_FOLDER]
    distinct = map(os.path.expanduser, dict.fromkeys(spellings))
    return itertools.starmap(os.path.join, itertools.product(folders, distinct))


def locate(text: str, folders: Sequence[Path]) -> Path:
    """The first candidate that exists, or else the first."""
    existing = filter(os.path.exists, candidates(text, folders))
    return Path(next(existing, None) or next(candidates(text, folders)))


def is_file(text: str, folders: Sequence[Path]) -> bool:
    return os.path.isfile(locate(text.strip(), folders))  # noqa: PTH113 - it never raises


def names_recording(text: str, folders: Sequence[Path]) -> bool:
    """Whether a cell is a file's name rather than a word or a sentence."""
    return is_file(text, folders) or (len(text.split()) == 1 and Path(text.strip()).suffix.lower() in EXTENSIONS)
