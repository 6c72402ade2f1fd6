"""What the columns of a manifest are called, other than its times."""

import functools
import re
from collections.abc import Iterable, Mapping
from typing import Any

from torch_robust.data.manifests.text import check_length

_NAMES = {
    "path": "path audio audiopath audiofilepath file filename filepath wav wavfilename clean",
    "text": "text transcript transcription sentence words",
    "speaker": "speaker speakerid spk clientid",
    "id": "id utterance utteranceid uttid",
    "noisy": "noisy noisypath",
}
_SECOND_CHOICES = {
    "path": "audiofile audiofilename wavpath",
    "text": "wrd normalizedtext",
    "speaker": "spkid",
    "channel": "channel channelid channelselector",
}


@functools.lru_cache(256)
def squeezed(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.lower())


@functools.lru_cache(256)
def _columns(names: tuple[str, ...], field: str) -> list[str]:
    for choices in (_NAMES.get(field, ""), _SECOND_CHOICES.get(field, "")):
        if found := [name for name in names if squeezed(name) in choices.split()]:
            return found
    return []


def columns_for(names: Iterable[str], field: str) -> list[str]:
    return _columns(tuple(names), field)


@functools.lru_cache(256)
def meaning(name: str) -> str:
    """The field that a column gives, or else its name without case and punctuation."""
    return next((field for field in _NAMES if columns_for([name], field)), squeezed(name))


def cell_text(value: Any, name: str, where: str) -> str:
    if isinstance(value, dict | list | bool):
        raise ValueError(f"{where}: {name} must be text or a number, got {type(value).__name__}")
    return str(value).strip()


def named_cells(row: Mapping[str, Any], where: str) -> dict[str, str]:
    """The row's path, text, speaker, id and noisy path, as far as it has them."""
    cells = {}
    for field in _NAMES:
        names = columns_for(row, field)
        if len(names) > 1:
            raise ValueError(f"{where}: {names[0]!r} and {names[1]!r} both give the {field}; remove one")
        if names:
            cells[field] = cell_text(row[names[0]], names[0], where)
            check_length(cells[field], field, where)
    return cells
