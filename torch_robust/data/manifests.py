"""Your own corpus: CSV, TSV or JSON Lines manifests, and Kaldi data folders."""

import math
import os
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from torch_robust.data.audio import AudioError, read_audio
from torch_robust.data.corpora import Corpus, Utterance, hold_out
from torch_robust.data.tables import delimited_rows, json_rows, numbered_lines

_COLUMNS = {
    "path": (
        "path",
        "audio",
        "audiopath",
        "audiofilepath",
        "file",
        "filename",
        "filepath",
        "wav",
        "wavfilename",
        "clean",
    ),
    "text": ("text", "transcript", "transcription", "sentence", "words"),
    "speaker": ("speaker", "speakerid", "spk", "clientid"),
    "id": ("id", "utterance", "utteranceid", "uttid"),
    "noisy": ("noisy", "noisypath"),
    "start": ("start", "offset"),
    "end": ("end",),
    "duration": ("duration",),
}
_FIELD_OF = {alias: field for field, aliases in _COLUMNS.items() for alias in aliases}


class Entry(NamedTuple):
    id: str
    path: Path
    words: tuple[str, ...]
    speaker: str
    start: float
    end: float | None
    noisy: Path | None
    where: str
    """The file and line, for errors."""


def _field(name: str) -> str | None:
    return _FIELD_OF.get(re.sub(r"[\W_]+", "", name.lower()))


def _words(text: str) -> tuple[str, ...]:
    return tuple(unicodedata.normalize("NFC", re.sub("[\u200b\0]", "", text)).split())


def _seconds(text: str, name: str, where: str) -> float:
    try:
        value = float(text.replace(",", "."))  # Times have no thousands separator, so a comma is decimal.
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise ValueError(f"{where}: {name} is {text!r}; give seconds, such as 1.25")
    return value


def _locate(text: str, *folders: Path) -> Path:
    """A path under the first folder that has it, allowing for Windows separators and decomposed accents."""
    spellings = [text, *(unicodedata.normalize(form, text.replace("\\", "/")) for form in ("NFC", "NFD"))]
    candidates = [folder / os.path.expanduser(spelling) for folder in folders for spelling in spellings]  # noqa: PTH111 - never raises
    return next((path for path in candidates if os.path.exists(path)), candidates[0])  # noqa: PTH110


def _entry(row: dict[str, Any], folders: tuple[Path, ...], where: str) -> Entry:
    cells: dict[str, str] = {}
    for name, value in row.items():
        if (field := _field(name)) is None or value is None:
            continue
        if isinstance(value, dict | list | bool):
            raise ValueError(f"{where}: {name} must be text or a number, got {type(value).__name__}")
        if field in cells:
            raise ValueError(f"{where}: {name!r} and another column both give the {field}; remove one")
        cells[field] = str(value).strip()
    if not cells.get("path") or "text" not in cells:
        raise ValueError(f"{where}: the {'text' if cells.get('path') else 'path'} is missing")
    times = {name: _seconds(cells[name], name, where) for name in ("start", "end", "duration") if cells.get(name)}
    start = times.get("start", 0.0)
    end = times.get("end", start + times["duration"] if "duration" in times and "start" in times else None)
    if end is not None and end <= start:
        raise ValueError(f"{where}: it ends at {end:g} s, which is not after its start at {start:g} s")
    name = cells.get("id") or cells["path"] + (f"@{start:g}" if start else "")
    noisy = _locate(cells["noisy"], *folders) if cells.get("noisy") else None
    return Entry(
        name,
        _locate(cells["path"], *folders),
        _words(cells["text"]),
        cells.get("speaker") or name,
        start,
        end,
        noisy,
        where,
    )


def _kaldi_table(path: Path) -> dict[str, tuple[str, str]]:
    """Each key's value and line."""
    table: dict[str, tuple[str, str]] = {}
    for number, line in numbered_lines(path):
        key, *rest = line.split(maxsplit=1)
        if key in table:
            raise ValueError(f"{path}, line {number}: {key!r} appears twice")
        table[key] = "".join(rest), f"{path}, line {number}"
    return table


def _kaldi_entries(folder: Path) -> Iterator[Entry]:
    recordings, texts = _kaldi_table(folder / "wav.scp"), _kaldi_table(folder / "text")
    speakers, segments = (
        _kaldi_table(folder / name) if (folder / name).exists() else {} for name in ("utt2spk", "segments")
    )
    for source, where in recordings.values():
        if source.endswith("|") or source.startswith("|") or source == "-":
            raise ValueError(f"{where}: piped commands are never run; write their output to audio files and list those")
    for key, (_, where) in (segments or recordings).items():
        if key not in texts:
            raise ValueError(f"{where}: {key!r} has no line in {folder / 'text'}")
    for key, (text, where) in texts.items():
        row, recording = {"id": key, "text": text, "speaker": speakers.get(key, ("",))[0]}, key
        if segments:
            parts, where = segments.get(key, ("", where))
            if len(parts.split()) != 3:
                raise ValueError(f"{where}: {key!r} needs a recording, a start and an end in {folder / 'segments'}")
            recording, row["start"], end = parts.split()
            row["end"] = "" if end in ("-1", "-1.0") else end
        if recording not in recordings:
            raise ValueError(f"{where}: {recording!r} is not in {folder / 'wav.scp'}")
        # Kaldi recipes write paths from their own root, so the working folder is tried second.
        yield _entry(
            row | {"path": recordings[recording][0]},
            (folder, Path()),
            where if segments else recordings[recording][1],
        )


def read_manifest(path: str | Path) -> list[Entry]:
    """The entries of a manifest or a Kaldi data folder. No audio is opened. Relative paths follow the manifest."""
    path = Path(path).expanduser()
    if path.is_dir():
        entries = list(_kaldi_entries(path))
    else:
        is_json = next(numbered_lines(path), (0, ""))[1].startswith("{") or path.suffix.lower() in (
            ".json",
            ".jsonl",
        )
        rows = (
            json_rows(path)
            if is_json
            else delimited_rows(path, lambda cells: {"path", "text"} <= set(map(_field, cells)), "path and text")
        )
        entries = [_entry(row, (path.parent,), f"{path}, line {number}") for number, row in rows]
    if not entries:
        raise ValueError(f"{path} lists no utterances")
    seen: dict[str, str] = {}
    for entry in entries:
        if entry.id in seen and entry.noisy is None:  # One clean file may have many noisy twins.
            raise ValueError(
                f"{entry.where}: {entry.id!r} is already listed at {seen[entry.id]}; give each row its own id"
            )
        seen[entry.id] = entry.where
    return entries


def _load(entry: Entry, sample_rate: int, training: bool) -> Utterance:
    paths = [path for path in (entry.path, entry.noisy) if path is not None]
    try:
        sides = [read_audio(path, sample_rate, start=entry.start, end=entry.end) for path in paths]
    except AudioError as error:
        raise ValueError(f"{entry.where}: {error}") from None
    if len(sides[0]) != len(sides[-1]):
        raise ValueError(
            f"{entry.where}: the pair {paths[0]} and {paths[1]} differ in length, "
            f"{len(sides[0])} against {len(sides[1])} samples"
        )
    if not len(sides[0]):
        raise ValueError(f"{entry.where}: {entry.path} holds no samples")
    sides = sides if training else sides[::-1]
    return Utterance(entry.id, sides[0], entry.words, entry.speaker, *sides[1:])


def from_manifests(sample_rate: int, train: str, test: str | None = None, dev: str | None = None) -> Corpus:
    """A corpus in memory. A part that is not given is a tenth of the training data, by speaker if there are enough.

    Where a row has a ``noisy`` file, training uses the pair, and dev and test use the noisy side.
    """
    listed = {
        name: read_manifest(str(path))
        for name, path in (("train", train), ("test", test), ("dev", dev))
        if path is not None
    }
    parts = {
        name: [_load(entry, sample_rate, name == "train") for entry in entries] for name, entries in listed.items()
    }
    for name in (name for name in ("test", "dev") if name not in listed):
        parts["train"], held = hold_out(parts["train"], 10)
        parts[name] = [
            item if item.paired is None else item._replace(waveform=item.paired, paired=item.waveform) for item in held
        ]
    return Corpus(**parts)
