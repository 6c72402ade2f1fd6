"""Kaldi data folders."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from torch_robust.data.manifests.channels import channel_of
from torch_robust.data.manifests.entries import Entry, entry_of
from torch_robust.data.manifests.text import check_length, check_lines, numbered_lines, read_text


class _Line(NamedTuple):
    value: str
    where: str


def read_table(path: Path, required: bool = True) -> dict[str, _Line]:
    table: dict[str, _Line] = {}
    if not required and not path.exists():
        return table
    lines = list(numbered_lines(read_text(path)))
    check_lines(lines, path)
    for number, line in lines:
        key, *rest = line.split(maxsplit=1)
        if key in table:
            raise ValueError(f"{path}, line {number}: {key!r} appears twice")
        table[key] = _Line("".join(rest), f"{path}, line {number}")
    return table


def kaldi_entries(folder: Path, needs_text: bool) -> Iterator[Entry]:
    recordings = read_table(folder / "wav.scp")
    texts = read_table(folder / "text", required=needs_text)
    speakers = read_table(folder / "utt2spk", required=False)
    segments = read_table(folder / "segments", required=False)
    for source, where in recordings.values():
        if source.endswith("|") or source.startswith("|") or source == "-":
            raise ValueError(f"{where}: piped commands are never run; write their output to audio files and list those")
    for key, (_, where) in (segments or recordings).items():
        if key not in texts and needs_text:
            raise ValueError(f"{where}: {key!r} has no line in {folder / 'text'}")
        texts.setdefault(key, _Line("", where))

    for key, (text, where) in texts.items():
        check_length(text, "text", where)
        row = {"id": key, "text": text, "speaker": speakers[key].value if key in speakers else ""}
        recording = key
        channel = None
        if segments:
            parts, where = segments.get(key, ("", where))
            if len(parts.split()) not in (3, 4):
                raise ValueError(f"{where}: {key!r} needs a recording, a start and an end in {folder / 'segments'}")
            recording, row["start"], end, *side = parts.split()
            row["end"] = "" if re.fullmatch(r"-1(\.0*)?(e[+-]?0+)?", end) else end
            if side and (channel := channel_of(side[0])) is None:
                raise ValueError(f"{where}: the channel is {side[0]!r}; give a number, counted from 0")
        if recording not in recordings:
            raise ValueError(f"{where}: {recording!r} is not in {folder / 'wav.scp'}")
        row["path"] = recordings[recording].value
        # Kaldi recipes write paths from their own root, so the working folder is tried second.
        entry = entry_of(row, (folder, Path()), where if segments else recordings[recording].where)
        yield entry._replace(channel=channel)
