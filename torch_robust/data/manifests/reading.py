"""Telling a manifest's format, and listing its entries."""

import os
from collections.abc import Iterable
from pathlib import Path

from torch_robust.data.manifests import lhotse
from torch_robust.data.manifests.columns import columns_for
from torch_robust.data.manifests.entries import Entry, entry_of, is_total
from torch_robust.data.manifests.json_rows import is_json, json_rows
from torch_robust.data.manifests.kaldi import kaldi_entries
from torch_robust.data.manifests.tables import delimited_rows
from torch_robust.data.manifests.text import read_text

_METADATA = "metadata.csv", "metadata.jsonl", "metadata.parquet"
_SUFFIXES = ".csv", ".tsv", ".txt", ".json", ".jsonl", ".ndjson", ".gz", ".parquet"


def _file_entries(path: Path, needs_text: bool) -> Iterable[Entry]:
    text = read_text(path)
    folders = path.parent, path.parent / "clips"  # Common Voice's paths leave that folder out.
    if not is_json(path, text):
        rows = [(where, row) for where, row in delimited_rows(path, text, needs_text) if not is_total(row, folders)]
    else:
        rows = list(json_rows(path, text))
        if rows and lhotse.kind_of(first := rows[0][1]) and not columns_for(first, "path"):
            return lhotse.lhotse_entries(path, rows)
    return [entry_of(row, folders, where) for where, row in rows]


def _folder_entries(folder: Path, needs_text: bool) -> Iterable[Entry]:
    if (folder / "wav.scp").exists():
        return kaldi_entries(folder, needs_text)
    for name in _METADATA:
        if (folder / name).exists():
            return _file_entries(folder / name, needs_text)
    splits = sorted(str(path.parent) for path in folder.glob("*/metadata.*"))
    mend = f"one of its splits: {', '.join(splits)}" if splits else "the manifest's own file"
    raise FileNotFoundError(f"{folder} holds neither wav.scp nor metadata.csv; give {mend}")


def is_manifest(path: Path) -> bool:
    """For commands that take audio too. Of folders, only Kaldi's count: a Hugging Face one holds its audio."""
    return os.path.exists(path / "wav.scp") or path.suffix.lower() in _SUFFIXES  # noqa: PTH110 - it never raises


def read_manifest(path: str | Path, *, needs_text: bool = True) -> list[Entry]:
    """List a manifest's utterances. Audio is opened only to learn its rate, where times are given in samples.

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
