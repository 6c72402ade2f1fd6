"""One row of a manifest, whatever its format, as an ``Entry``."""

import functools
import re
import sys
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torch_robust.data.audio import AudioError, open_audio
from torch_robust.data.manifests.columns import columns_for, named_cells
from torch_robust.data.manifests.paths import locate
from torch_robust.data.manifests.times import span_of


class _Fields(NamedTuple):
    id: str
    path: Path
    words: tuple[str, ...]
    speaker: str
    start: float
    end: float | None
    noisy: Path | None
    where: str
    """The file and line, for errors."""


class Entry(_Fields):
    channel: int | None = None
    """Where the manifest names one. It is no field of the tuple, so that programs can go on unpacking entries."""
    has_text: bool = True


def _words(text: str) -> tuple[str, ...]:
    words = unicodedata.normalize("NFC", re.sub("[\u200b\0]", "", text)).split()
    return tuple(map(sys.intern, words))  # A large corpus repeats few words many times.


def flattened(row: Mapping[str, Any]) -> dict[str, Any]:
    """Without nulls, and with the keys of a nested audio object, such as {"file": ...}, beside the rest."""
    flat = {name: value for name, value in row.items() if value is not None}
    for name in columns_for(flat, "path"):
        if isinstance(flat[name], dict):
            for key, value in flattened(flat.pop(name)).items():
                flat[f"{key}_sample" if key in ("start", "stop") else key] = value  # As SpeechBrain counts them.
    return flat


def _sample_rate(path: Path, where: str) -> int:
    try:
        with open_audio(path) as recording:
            return recording.rate
    except AudioError as error:
        raise ValueError(f"{where}: {error}") from None


def entry_of(row: Mapping[str, Any], folders: Sequence[Path], where: str, decimal_marks: str = "") -> Entry:
    """Relative paths are looked up in ``folders``."""
    column = next(iter(columns_for(row, "path")), "")
    row = flattened(row)
    cells = named_cells(row, where)
    if not cells.get("path"):
        raise ValueError(f"{where}: the path is missing")
    path = locate(cells["path"], folders, column)
    start, end = span_of(row, functools.partial(_sample_rate, path, where), where, decimal_marks)
    name = cells.get("id") or cells["path"] + (f"@{start:g}" if start else "")
    entry = Entry(
        id=name,
        path=path,
        words=_words(cells.get("text", "")),
        speaker=cells.get("speaker") or name,
        start=start,
        end=end,
        noisy=locate(cells["noisy"], folders, column) if cells.get("noisy") else None,
        where=where,
    )
    entry.has_text = "text" in cells
    return entry
