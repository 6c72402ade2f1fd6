"""Lhotse's manifests: cuts, or supervisions with their recordings in a file beside them."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from torch_robust.data.manifests.columns import columns_for
from torch_robust.data.manifests.entries import Entry, entry_of, flattened
from torch_robust.data.manifests.json_rows import JsonFile
from torch_robust.data.manifests.text import Row, read_text


def kind_of(row: Mapping[str, Any]) -> str | None:
    if columns_for(row, "path"):
        return None
    if "supervisions" in row or "tracks" in row:
        return "cuts"
    if "sources" in row:
        return "recordings"
    return "supervisions" if "recording_id" in row else None


@contextlib.contextmanager
def _expecting_lhotse(where: str) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{where}: not as Lhotse writes it ({type(error).__name__}: {error})") from None


def _source(recording: Mapping[str, Any], channel: int | list[int], where: str) -> tuple[str, int | None]:
    """The file that holds a channel, and its place there. Several channels must be all of one file."""
    if changes := [each["name"] for each in recording.get("transforms") or () if each["name"] != "Resample"]:
        raise ValueError(f"{where}: the recording is changed by {changes[0]}; save its audio with Lhotse first")
    wanted = channel if isinstance(channel, list) else [channel]
    for source in recording["sources"]:
        held = source["channels"]
        if wanted == held or (len(wanted) == 1 and wanted[0] in held):
            if source["type"] != "file":
                raise ValueError(f"{where}: a source of type {source['type']!r} is never opened or run; list files")
            return source["source"], None if wanted == held else held.index(wanted[0])
    raise ValueError(f"{where}: no one file of the recording holds just the channels {wanted}")


def _entry(supervision: Mapping[str, Any], recording: Mapping[str, Any], folder: Path, where: str) -> Entry:
    path, channel = _source(recording, supervision.get("channel", 0), where)
    row = {key: supervision.get(key) for key in ("id", "text", "speaker")}
    row |= {"path": path, "start": supervision["start"], "duration": supervision["duration"]}
    entry = entry_of(flattened(row), (folder, Path()), where)  # As in Kaldi, paths may start at the recipe's root.
    return entry._replace(channel=channel)


def _cut_entries(cut: Mapping[str, Any], folder: Path, where: str) -> Iterator[Entry]:
    if "recording" not in cut:
        raise ValueError(f"{where}: the cut is mixed, padded or features alone; save its audio with Lhotse first")
    supervisions = cut["supervisions"] or [{"start": 0, "duration": cut["duration"]}]
    for supervision in supervisions:
        placed = {"channel": cut.get("channel", 0)} | supervision
        placed["start"] = round(cut["start"] + supervision["start"], 8)
        placed["id"] = cut["id"] if len(supervisions) == 1 else supervision["id"]
        yield _entry(placed, cut["recording"], folder, where)


def twin_of(path: Path, kind: str) -> JsonFile:
    """The recordings of supervisions, or the supervisions of recordings."""
    other = "supervisions" if kind == "recordings" else "recordings"
    twin = path.with_name(path.name.replace(kind, other))
    if twin == path or not twin.is_file():
        raise ValueError(
            f"{path} holds Lhotse {kind}, which need their {other} in a file beside it: "
            f"the two names must differ only in those words. Or give a manifest of cuts"
        )
    return JsonFile(twin, read_text(twin))


def lhotse_entries(path: Path, kind: str, rows: Iterable[Row]) -> Iterator[Entry]:
    if kind == "cuts":
        for where, cut in rows:
            with _expecting_lhotse(where):
                yield from _cut_entries(cut, path.parent, where)
        return

    others = twin_of(path, kind).rows()
    listed, supervisions = (rows, others) if kind == "recordings" else (others, rows)
    recordings = {recording.get("id"): recording for _, recording in listed}
    for where, supervision in supervisions:
        with _expecting_lhotse(where):
            if supervision["recording_id"] not in recordings:
                raise ValueError(f"{where}: {supervision['recording_id']!r} is not among the recordings")
            yield _entry(supervision, recordings[supervision["recording_id"]], path.parent, where)
