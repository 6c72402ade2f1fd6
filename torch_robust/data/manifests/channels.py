"""The channel of a recording that a row means, as where each side of a call has its own transcript."""

import functools
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch_robust.data.audio import AudioError, open_audio
from torch_robust.data.manifests.columns import columns_for
from torch_robust.data.manifests.entries import Entry, flattened
from torch_robust.data.manifests.text import Row

_NAMED = {letter: index for index, letter in enumerate("abcdefgh")} | {"l": 0, "left": 0, "r": 1, "right": 1}
_CHANNEL = re.compile(r"\[?(?:ch(?:an|annel)?[ _-]?)?(?:(?P<number>[0-9]{1,9})(?:\.0*)?|(?P<name>[a-z]+))\]?")
_FROM_ZERO = "channel_selector"  # NeMo's.


def channel_of(cell: str) -> int | None:
    """A letter, a side, or a number. Anything else, such as "telephone", names no channel."""
    if not (found := _CHANNEL.fullmatch(cell.strip().lower())):
        return None
    return int(found["number"]) if found["number"] else _NAMED.get(found["name"])


def _channel_count(path: Path) -> int:
    try:
        with open_audio(path) as recording:
            return recording.channels
    except AudioError:  # It is reported when its sound is wanted.
        return 0


def _from_zero(numbers: dict[int, int], most_channels: int, where: str) -> dict[int, int]:
    """Toolkits count from 0 or from 1, so the numbers themselves must tell. Larger ones are ids of another kind."""
    values = set(numbers.values())
    if most_channels and max(values) > most_channels:
        return {}
    if 0 in values or not most_channels:
        return numbers
    if {1, most_channels} <= values:
        return {index: number - 1 for index, number in numbers.items()}
    raise ValueError(f"{where}: it is unclear whether its channels count from 0 or from 1; write A, B, ... instead")


def _on_channel(entry: Entry, row: Mapping[str, Any], channel: int) -> Entry:
    """Without an id of its own, it gets one that differs from that of the call's other side."""
    name = entry.id if columns_for(row, "id") else f"{entry.id}#{channel}"
    placed = entry._replace(id=name, speaker=entry.speaker if columns_for(row, "speaker") else name)
    placed.has_text = entry.has_text
    placed.channel = channel
    return placed


def with_channels(entries: Sequence[Entry], rows: Sequence[Row]) -> list[Entry]:
    """A mono file has been split from its call already, so its row's channel only says where it came from."""
    count_of = functools.cache(_channel_count)
    channels: dict[int, int] = {}
    numbers: dict[int, int] = {}
    for index, (entry, (_, nested)) in enumerate(zip(entries, rows, strict=True)):
        row = flattened(nested)
        for name in columns_for(row, "channel"):
            cell = str(row[name])
            if (channel := channel_of(cell)) is not None and count_of(entry.path) != 1:
                is_number = re.search("[0-9]", cell) and name != _FROM_ZERO
                (numbers if is_number else channels)[index] = channel
    if numbers:
        most_channels = max(count_of(entries[index].path) for index in numbers)
        channels |= _from_zero(numbers, most_channels, entries[min(numbers)].where)
    return [
        _on_channel(entry, rows[index][1], channels[index]) if index in channels else entry
        for index, entry in enumerate(entries)
    ]
