"""One row of a manifest, whatever its format, as an ``Entry``."""

import functools
import itertools
import os
import re
import sys
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torch_robust.data.audio import AudioError, open_audio
from torch_robust.data.manifests.columns import columns_for, named_cells
from torch_robust.data.manifests.times import span_of

_PLACEHOLDER = re.compile(r"^(\{\w+\}|\$\w+)[/\\]")  # SpeechBrain's {data_root} and $data_root.
_TOTAL = re.compile(r"(\S+ )?((sub-?)?totals?|sum|summe|gesamt|count|average)\b(?![./\\_-]\w).*", re.IGNORECASE)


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
    """Where Lhotse names one. It is no field of the tuple, so that programs can go on unpacking entries."""
    has_text: bool = True


def _words(text: str) -> tuple[str, ...]:
    words = unicodedata.normalize("NFC", re.sub("[\u200b\0]", "", text)).split()
    return tuple(sys.intern(word) for word in words)  # A large corpus repeats few words many times.


def _locate(text: str, folders: Sequence[Path]) -> Path:
    """A path under the first folder that has it, allowing for Windows separators and decomposed accents."""
    spellings = [text] + [unicodedata.normalize(form, text.replace("\\", "/")) for form in ("NFC", "NFD")]
    if _PLACEHOLDER.match(text):
        spellings = [_PLACEHOLDER.sub("", spelling) for spelling in spellings] + [text]
        folders = [*folders, *folders[0].resolve().parents, Path()]
    # Unlike their twins in pathlib, these two functions never raise.
    spellings = [os.path.expanduser(spelling) for spelling in spellings]  # noqa: PTH111
    candidates = (folder / spelling for folder, spelling in itertools.product(folders, spellings))
    return next((path for path in candidates if os.path.exists(path)), folders[0] / spellings[0])  # noqa: PTH110


def _flattened(row: Mapping[str, Any]) -> dict[str, Any]:
    """Without nulls, and with the keys of a nested audio object, such as {"file": ...}, beside the rest."""
    flat = {name: value for name, value in row.items() if value is not None}
    for name in columns_for(flat, "path"):
        if isinstance(flat[name], dict):
            for key, value in _flattened(flat.pop(name)).items():
                flat[f"{key}_sample" if key in ("start", "stop") else key] = value  # As SpeechBrain counts them.
    return flat


def is_total(row: Mapping[str, Any], folders: Sequence[Path]) -> bool:
    """Whether this is a spreadsheet's summary: it opens with a label such as "Total", and names no recording."""
    label = next((str(cell).strip() for cell in row.values() if str(cell).strip()), "")
    if not _TOTAL.fullmatch(label):
        return False
    path = next((str(row[name]).strip() for name in columns_for(row, "path")), "")
    names_a_file = re.search(r"\.[A-Za-z]\w{1,3}$", path) or (path and _locate(path, folders).is_file())
    return not names_a_file


def _sample_rate(path: Path, where: str) -> int:
    try:
        with open_audio(path) as recording:
            return recording.rate
    except AudioError as error:
        raise ValueError(f"{where}: {error}") from None


def entry_of(row: Mapping[str, Any], folders: Sequence[Path], where: str) -> Entry:
    """Relative paths are looked up in ``folders``."""
    row = _flattened(row)
    cells = named_cells(row, where)
    if not cells.get("path"):
        raise ValueError(f"{where}: the path is missing")
    path = _locate(cells["path"], folders)
    start, end = span_of(row, functools.partial(_sample_rate, path, where), where)
    name = cells.get("id") or cells["path"] + (f"@{start:g}" if start else "")
    entry = Entry(
        id=name,
        path=path,
        words=_words(cells.get("text", "")),
        speaker=cells.get("speaker") or name,
        start=start,
        end=end,
        noisy=_locate(cells["noisy"], folders) if cells.get("noisy") else None,
        where=where,
    )
    entry.has_text = "text" in cells
    return entry
