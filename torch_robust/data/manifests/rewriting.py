"""A manifest in its own format, with other recordings in place of its own."""

import gzip
import os
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from torch_robust.data.manifests import lhotse
from torch_robust.data.manifests.columns import columns_for
from torch_robust.data.manifests.json_rows import JsonFile, is_json
from torch_robust.data.manifests.paths import candidates, folders_of, locate
from torch_robust.data.manifests.tables import Spreadsheet
from torch_robust.data.manifests.text import numbered_lines, read_text

Replacement = Callable[[Path], Path]
"""From a recording to the absolute path of the one that takes its place, or to itself to leave its cell alone."""

# Not feats.scp and its like, which describe the old audio.
_KALDI_TABLES = re.compile(r"(text|segments|stm|glm|(utt|spk|reco)2(?!num_frames)\w+)")


def _spelt_like(cell: str, recording: Path, manifest: Path) -> str:
    """With the old cell's folders and placeholder if they lead to the new recording, and else absolute."""
    alike = cell[: max(cell.rfind("/"), cell.rfind("\\")) + 1] + recording.name
    leads_there = str(recording) in map(os.path.normpath, candidates(alike, folders_of(manifest)))
    return alike if leads_there else str(recording)


def _changed_cells(
    row: Mapping[str, Any], source: Path, target: Path, replacement: Replacement
) -> Iterator[tuple[str, Any]]:
    """Of a pair, the noisy side is replaced, and the clean one is named by its absolute path."""
    filled = [name for name, value in row.items() if value is not None and str(value).strip()]
    noisy = columns_for(filled, "noisy")
    paths = columns_for(filled, "path")
    for name in (*noisy, *paths):
        if isinstance(row[name], dict):
            beside = {side: row[side] for side in noisy}
            nested = dict(_changed_cells(row[name] | beside, source, target, replacement))
            yield name, {key: nested.get(key, value) for key, value in row[name].items()}
            continue
        cell = str(row[name]).strip()
        recording = locate(cell, folders_of(source), paths[0])
        if noisy and name in paths:
            yield name, str(recording.absolute())
        elif (new := replacement(recording)) is not recording:
            yield name, _spelt_like(cell, new, target)


def _table(source: Path, text: str, target: Path, replacement: Replacement) -> str:
    table = Spreadsheet(source, text, needs_text=False)
    for record in table.records():
        for column, cell in _changed_cells(record.cells, source, target, replacement):
            table.replace(record, column, cell)
    return "\n".join(table.lines)


def _replace_in_lhotse(row: dict[str, Any], folder: Path, replacement: Replacement) -> None:
    row.pop("features", None)  # They are those of the old audio.
    for source in row.get("recording", row).get("sources", ()):
        if source["type"] == "file":
            source["source"] = str(replacement(locate(source["source"], (folder, Path()))))


def _json(source: Path, text: str, target: Path, replacement: Replacement) -> Iterator[tuple[Path, str]]:
    file = JsonFile(source, text)
    rows = [row for _, row, _ in file.items()]
    kind = lhotse.kind_of(rows[0])
    if kind in ("recordings", "supervisions"):
        twin = lhotse.twin_of(source, kind)
        other = JsonFile(twin, read_text(twin))
        for _, row, _ in other.items():
            _replace_in_lhotse(row, source.parent, replacement)
        yield target.with_name(twin.name), other.text()
    for row in rows:
        if kind:
            _replace_in_lhotse(row, source.parent, replacement)
        else:
            row.update(list(_changed_cells(row, source, target, replacement)))
    yield target, file.text()


def kaldi_tables(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.glob("*")) if _KALDI_TABLES.fullmatch(path.name) and path.is_file()]


def _kaldi(source: Path, output: Path, replacement: Replacement) -> Iterator[tuple[Path, str]]:
    for path in kaldi_tables(source):
        yield output / path.name, read_text(path)
    folders = source, Path()
    lines = []
    for _, line in numbered_lines(read_text(source / "wav.scp")):
        key, *cell = line.split(maxsplit=1)
        lines.append(f"{key} {replacement(locate(''.join(cell), folders))}\n")
    yield output / "wav.scp", "".join(lines)


def rewritten(manifest: Path, output: Path, replacement: Replacement) -> dict[Path, bytes]:
    """The files, in the absolute folder ``output``, that stand for a manifest which ``read_manifest`` accepts."""
    if manifest.is_dir():
        texts = dict(_kaldi(manifest, output, replacement))
    else:
        text = read_text(manifest)
        target = output / manifest.name
        if is_json(manifest, text):
            texts = dict(_json(manifest, text, target, replacement))
        else:
            texts = {target: _table(manifest, text, target, replacement)}
    files = {path: text.encode(errors="surrogateescape") for path, text in texts.items()}
    return {path: gzip.compress(text, mtime=0) if path.suffix == ".gz" else text for path, text in files.items()}


def recordings_of(manifest: Path) -> list[Path]:
    """All that ``rewritten`` replaces. Kaldi and Lhotse may list some that no utterance uses."""
    found: dict[str, Path] = {}

    def unchanged(recording: Path) -> Path:
        found[str(recording)] = recording
        return recording

    rewritten(manifest, Path.cwd(), unchanged)
    return list(found.values())
