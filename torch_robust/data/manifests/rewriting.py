"""A manifest in its own format, with other recordings in place of its own."""

import gzip
import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from torch_robust.data.manifests import lhotse
from torch_robust.data.manifests.columns import columns_for
from torch_robust.data.manifests.json_rows import JsonFile
from torch_robust.data.manifests.kaldi import read_table
from torch_robust.data.manifests.paths import candidates, folders_of, locate
from torch_robust.data.manifests.reading import open_file
from torch_robust.data.manifests.text import read_text

Replacement = Callable[[Path], Path]
"""From a recording to the absolute path of the one that takes its place, or to itself to leave its cell alone."""

# Not feats.scp and its like, which describe the old audio.
_KALDI_TABLES = re.compile(r"(text|segments|stm|glm|(utt|spk|reco)2(?!num_frames)\w+)")


def _spelt_like(cell: str, recording: Path, manifest: Path) -> str:
    """With the old cell's folders and placeholder if they lead to the new recording, and else absolute."""
    alike = cell[: max(cell.rfind("/"), cell.rfind("\\")) + 1] + recording.name
    leads_there = str(recording) in map(os.path.normpath, candidates(alike, folders_of(manifest)))
    return alike if leads_there else str(recording)


def _replace_in_row(
    row: dict[str, Any], folders: Sequence[Path], target: Path, replacement: Replacement, is_pair: bool = False
) -> None:
    """Of a pair, the noisy side is replaced, and the clean one is named by its absolute path."""
    filled = [name for name, value in row.items() if value is not None and str(value).strip()]
    noisy = columns_for(filled, "noisy")
    is_pair = is_pair or bool(noisy)
    for name in (*noisy, *columns_for(filled, "path")):
        if isinstance(row[name], dict):
            _replace_in_row(row[name], folders, target, replacement, is_pair)
            continue
        cell = str(row[name]).strip()
        recording = locate(cell, folders)
        if is_pair and name not in noisy:
            row[name] = str(recording.absolute())
        elif (new := replacement(recording)) is not recording:
            row[name] = _spelt_like(cell, new, target)


def _file(source: Path, output: Path, replacement: Replacement) -> Iterator[tuple[Path, str]]:
    target = output / source.name
    file = open_file(source, needs_text=False)
    kind = lhotse.kind_of(next(file.rows())[1]) if isinstance(file, JsonFile) else None

    def edit(row: dict[str, Any]) -> None:
        if not kind:
            return _replace_in_row(row, folders_of(source, *columns_for(row, "path")), target, replacement)
        row.pop("features", None)  # They are those of the old audio.
        for each in row.get("recording", row).get("sources", ()):
            if each["type"] == "file":
                each["source"] = str(replacement(locate(each["source"], (source.parent, Path()))))

    if kind in ("recordings", "supervisions"):
        twin = lhotse.twin_of(source, kind)
        yield output / twin.path.name, twin.edited(edit)
    yield target, file.edited(edit)


def kaldi_tables(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.glob("*")) if _KALDI_TABLES.fullmatch(path.name) and path.is_file()]


def _kaldi(source: Path, output: Path, replacement: Replacement) -> Iterator[tuple[Path, str]]:
    for path in kaldi_tables(source):
        yield output / path.name, read_text(path)
    table = read_table(source / "wav.scp")
    lines = [f"{key} {replacement(locate(cell, (source, Path())))}\n" for key, (cell, _) in table.items()]
    yield output / "wav.scp", "".join(lines)


def rewritten(manifest: Path, output: Path, replacement: Replacement) -> dict[Path, bytes]:
    """The files, in the absolute folder ``output``, that stand for a manifest which ``read_manifest`` accepts."""
    texts = (_kaldi if manifest.is_dir() else _file)(manifest, output, replacement)
    files = {path: text.encode(errors="surrogateescape") for path, text in texts}
    return {path: gzip.compress(text, mtime=0) if path.suffix == ".gz" else text for path, text in files.items()}


def recordings_of(manifest: Path) -> list[Path]:
    """All that ``rewritten`` replaces. Kaldi and Lhotse may list some that no utterance uses."""
    found: dict[str, Path] = {}

    def unchanged(recording: Path) -> Path:
        found[str(recording)] = recording
        return recording

    rewritten(manifest, Path.cwd(), unchanged)
    return list(found.values())
