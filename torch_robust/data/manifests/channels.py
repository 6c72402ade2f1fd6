"""The channel of a recording that a row means, as where each side of a call has its own transcript."""

import functools
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from torch_robust.data.audio import AudioError, open_audio
from torch_robust.data.manifests.columns import columns_for
from torch_robust.data.manifests.entries import Entry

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


def _first_number(numbers: set[int], most_channels: int, where: str) -> int | None:
    """Toolkits count from 0 or from 1, so the numbers themselves must tell. Larger ones are ids of another kind."""
    if most_channels and max(numbers) > most_channels:
        return None
    if 0 in numbers or not most_channels:
        return 0
    if {1, most_channels} <= numbers:
        return 1
    raise ValueError(f"{where}: it is unclear whether its channels count from 0 or from 1; write A, B, ... instead")


def _on_channel(entry: Entry, row: Mapping[str, Any], channel: int) -> Entry:
    """Without an id of its own, it gets one that differs from that of the call's other side."""
    name = entry.id if columns_for(row, "id") else f"{entry.id}#{channel}"
    return entry._replace(id=name, speaker=entry.speaker if columns_for(row, "speaker") else name, channel=channel)


def with_channels(listed: Iterable[tuple[Entry, Mapping[str, Any]]]) -> list[Entry]:
    """A mono file has been split from its call already, so its row's channel only says where it came from."""
    count_of = functools.cache(_channel_count)
    entries: list[Entry] = []
    numbered = {}
    for index, (entry, row) in enumerate(listed):
        entries.append(entry)
        for name in columns_for(row, "channel"):
            if (channel := channel_of(str(row[name]))) is None or count_of(entry.path) == 1:
                continue
            if re.search("[0-9]", str(row[name])) and name != _FROM_ZERO:
                numbered[index] = entry, row, channel
            else:
                entries[index] = _on_channel(entry, row, channel)
    if numbered:
        most_channels = max(count_of(entry.path) for entry, _, _ in numbered.values())
        numbers = {number for _, _, number in numbered.values()}
        if (first := _first_number(numbers, most_channels, entries[min(numbered)].where)) is not None:
            for index, (entry, row, number) in numbered.items():
                entries[index] = _on_channel(entry, row, number - first)
    return entries
