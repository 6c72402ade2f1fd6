"""Telling a manifest's format, and listing its entries."""

import functools
import itertools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from torch_robust.data.manifests import lhotse
from torch_robust.data.manifests.channels import with_channels
from torch_robust.data.manifests.columns import columns_for
from torch_robust.data.manifests.entries import Entry, entry_of, flattened
from torch_robust.data.manifests.json_rows import JsonFile, is_json
from torch_robust.data.manifests.kaldi import kaldi_entries
from torch_robust.data.manifests.paths import folders_of
from torch_robust.data.manifests.tables import Spreadsheet
from torch_robust.data.manifests.text import Row, read_text
from torch_robust.data.manifests.times import decimal_marks_of

_METADATA = "metadata.csv", "metadata.jsonl", "metadata.parquet"
_SUFFIXES = ".csv", ".tsv", ".txt", ".json", ".jsonl", ".ndjson", ".gz", ".parquet"


def open_file(path: Path, needs_text: bool) -> JsonFile | Spreadsheet:
    text = read_text(path)
    return JsonFile(path, text) if is_json(path, text) else Spreadsheet(path, text, needs_text)


def _with_entries(file: JsonFile | Spreadsheet, rows: Iterable[Row]) -> Iterator[tuple[Entry, dict[str, Any]]]:
    marks = functools.cache(lambda: decimal_marks_of(file.rows(), file.delimiter))
    for where, row in rows:
        flat = flattened(row)
        yield entry_of(flat, folders_of(file.path, *columns_for(row, "path")), where, marks), flat


def _file_entries(path: Path, needs_text: bool) -> Iterable[Entry]:
    file = open_file(path, needs_text)
    rows = file.rows()
    head = list(itertools.islice(rows, 1))
    if head and isinstance(file, JsonFile) and (kind := lhotse.kind_of(head[0][1])):
        return lhotse.lhotse_entries(path, kind, itertools.chain(head, rows))
    return with_channels(_with_entries(file, itertools.chain(head, rows)))


def _folder_entries(folder: Path, needs_text: bool) -> Iterable[Entry]:
    if (folder / "wav.scp").exists():
        return kaldi_entries(folder, needs_text)
    for name in _METADATA:
        if (folder / name).exists():
            return _file_entries(folder / name, needs_text)
    splits = sorted(str(path.parent) for path in folder.glob("*/metadata.*"))
    mend = (
        f"one of its splits: {', '.join(splits)}" if splits else "a manifest, such as a CSV with the columns path,text"
    )
    raise FileNotFoundError(f"{folder} holds neither wav.scp nor metadata.csv; give {mend}")


def is_manifest(path: Path) -> bool:
    """For commands that take audio too. Of folders, only Kaldi's count: a Hugging Face one holds its audio."""
    if os.path.isdir(path):  # noqa: PTH112 - unlike Path.is_dir, it never raises
        return os.path.exists(path / "wav.scp")  # noqa: PTH110
    return path.suffix.lower() in _SUFFIXES


def read_manifest(path: str | Path, *, needs_text: bool = True) -> list[Entry]:
    """List a manifest's utterances. Audio is opened only where a row names a channel, or gives times in samples.

    A legacy code page, a time like ``1,500`` and a column like ``start_frame`` are ambiguous, and are refused. A span
    may end up to 0.5 s after its file. A manifest may hold 2 GiB, nest 100 deep and, past 16 MiB, unpack to 200 times
    its size. A transcript may have 1,000,000 characters, or 131,072 in a table. A line may have 16,000,000, unless
    the file is a single JSON document.

    Args:
        path: A table, a JSON file, a Kaldi data folder or a Hugging Face audio folder. Relative paths follow it.
        needs_text: If false, an utterance without a transcript is no error, and has no words.

    Returns:
        For each utterance its ``id``, ``path``, ``words``, ``speaker``, ``start`` and ``end`` in seconds, and the
        ``noisy`` side of a pair.

    Example:
        >>> with open("train.csv", "w") as file:
        ...     print("path,text,start,stop", "talk.mp3,turn left,1.5,3", sep="\\n", file=file)
        >>> [(entry.words, entry.start, entry.end) for entry in read_manifest("train.csv")]
        [(('turn', 'left'), 1.5, 3.0)]
    """
    path = Path(path).expanduser()
    entries = list(_folder_entries(path, needs_text) if path.is_dir() else _file_entries(path, needs_text))
    if not entries:
        raise ValueError(f"{path} lists no utterances")
    seen: dict[str, str] = {}
    for entry in entries:
        if needs_text and not entry.has_text:
            raise ValueError(f"{entry.where}: the text is missing")
        if entry.id in seen and entry.noisy is None:  # One clean file may have many noisy twins.
            raise ValueError(
                f"{entry.where}: {entry.id!r} is already listed at {seen[entry.id]}; give each row its own id"
            )
        seen[entry.id] = entry.where
    return entries
