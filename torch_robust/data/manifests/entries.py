"""One row of a manifest, whatever its format, as an ``Entry``."""

import contextlib
import functools
import re
import sys
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torch_robust.data.audio import AudioError, open_audio
from torch_robust.data.manifests.columns import columns_for, named_cells
from torch_robust.data.manifests.paths import locate
from torch_robust.data.manifests.times import Marks, span_of


class Entry(NamedTuple):
    id: str
    path: Path
    words: tuple[str, ...]
    speaker: str
    start: float = 0.0
    end: float | None = None
    noisy: Path | None = None
    where: str = ""
    """The file and line, for errors."""
    channel: int | None = None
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


@contextlib.contextmanager
def naming(where: str) -> Iterator[None]:
    try:
        yield
    except AudioError as error:
        raise ValueError(f"{where}: {error}") from None


def _sample_rate(path: Path, where: str) -> int:
    with naming(where), open_audio(path) as recording:
        return recording.rate


def entry_of(row: Mapping[str, Any], folders: Sequence[Path], where: str, decimal_marks: Marks = lambda: "") -> Entry:
    """Of a ``flattened`` row. Relative paths are looked up in ``folders``."""
    cells = named_cells(row, where)
    if not cells.get("path"):
        raise ValueError(f"{where}: the path is missing")
    path = locate(cells["path"], folders)
    start, end = span_of(row, functools.partial(_sample_rate, path, where), where, decimal_marks)
    name = cells.get("id") or cells["path"] + (f"@{start:g}" if start else "")
    return Entry(
        id=name,
        path=path,
        words=_words(cells.get("text", "")),
        speaker=cells.get("speaker") or name,
        start=start,
        end=end,
        noisy=locate(cells["noisy"], folders) if cells.get("noisy") else None,
        where=where,
        has_text="text" in cells,
    )
