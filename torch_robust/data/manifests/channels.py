"""The channel of a recording that a row means, as where each side of a call has its own transcript."""

import functools
from collections.abc import Sequence
from pathlib import Path

from torch_robust.data.audio import AudioError, open_audio
from torch_robust.data.manifests.columns import cell_text, columns_for
from torch_robust.data.manifests.entries import Entry
from torch_robust.data.manifests.text import Row

_NAMED = {letter: index for index, letter in enumerate("abcdefgh")} | {"l": 0, "left": 0, "r": 1, "right": 1}


def _is_number(cell: str) -> bool:
    return cell.isdecimal() and len(cell) <= 2


def channel_of(cell: str) -> int | None:
    """A letter, a side, or a number from 0. Anything else, such as "telephone", names no channel."""
    return int(cell) if _is_number(cell) else _NAMED.get(cell.lower())


def _channel_count(path: Path) -> int:
    try:
        with open_audio(path) as recording:
            return recording.channels
    except AudioError:  # It is reported when its sound is wanted.
        return 0


def _first_number(numbers: set[int], most_channels: int, where: str) -> int:
    """Toolkits differ in it, so the numbers themselves must tell."""
    if 0 in numbers or not most_channels:
        return 0
    if {1, most_channels} <= numbers:
        return 1
    raise ValueError(f"{where}: it is unclear whether its channels count from 0 or from 1; write A, B, ... instead")


def with_channels(entries: Sequence[Entry], rows: Sequence[Row]) -> list[Entry]:
    """A mono file has been split from its call already, so its row's channel only says where it came from."""
    count_of = functools.cache(_channel_count)
    picks = {}
    for index, (entry, (where, row)) in enumerate(zip(entries, rows, strict=True)):
        for name in columns_for(row, "channel"):
            cell = "" if isinstance(row[name], dict | list | bool) else cell_text(row[name], name, where)
            if (channel := channel_of(cell)) is not None and count_of(entry.path) != 1:
                is_unclear = _is_number(cell) and name != "channel_selector"  # NeMo's counts from 0.
                picks[index] = channel, is_unclear
    unclear = {index: channel for index, (channel, is_unclear) in picks.items() if is_unclear}
    most_channels = max((count_of(entries[index].path) for index in unclear), default=0)
    first = _first_number(set(unclear.values()), most_channels, entries[min(unclear, default=0)].where) if picks else 0

    result = list(entries)
    for index, (channel, is_unclear) in picks.items():
        entry = entries[index]
        channel -= first * is_unclear
        if not columns_for(rows[index][1], "id"):
            name = f"{entry.id}#{channel}"
            result[index] = entry._replace(id=name, speaker=name if entry.speaker == entry.id else entry.speaker)
            result[index].has_text = entry.has_text
        result[index].channel = channel
    return result
