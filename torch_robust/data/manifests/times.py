"""The span of a recording that a row means. A column that looks like a time is used or refused, never dropped."""

import functools
import itertools
import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from torch_robust.data.audio.recording import MAX_RATE, MIN_RATE
from torch_robust.data.manifests.columns import cell_text, squeezed
from torch_robust.data.manifests.text import Row

_ROLES = {
    "start": "start|begin|beginning|onset|offset|from|tmin|xmin|t0",
    "end": "end|stop|finish|to|until|tmax|xmax|t1",
    "duration": "duration|dur|length",
}
_UNITS = {
    "seconds": "seconds?|secs?|s|ssmsec|hhmmssms|",
    "milliseconds": "milliseconds?|msecs?|ms",
    "samples": "samples?",
}
_FILLER = "(?:time|timestamp|ts|t|segment|seg|utterance|utt|speech|audio|clip|at|in)*"
_ANY_TIME = re.compile(
    r"\b(start|begin|onset|offset|end|stop|finish)(time|frame|sample|index|idx|pos)?s?\b"
    r"|^(segment )?(time|times|timestamp|timestamps|timecode|time range|span|interval|segment|opts|wav opts)$"
)
_ALIGNMENT = re.compile(r"\b(phn|phone|phoneme|wrd|word|token|char) (start|begin|onset|offset|end|stop)( ?time)?s\b")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_TIME = re.compile(r"\+?(\d++:){0,2}(?=[.,]?\d)\d*+((?P<mark>[.,])\d*+)?([eE][+-]?\d+)?")
_LONGEST_TIME = 200  # Characters.
_POSITION = re.compile(r"(start:|stop:|[\d\s.,:;\[\]()>\u2013-])*\d[\d\s\])]*")
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[.-]\d\d?[.-]\d{4}|\d{10}")

Marks = Callable[[], str]
"""A manifest's decimal marks. They take a pass over all its rows, so they are asked for only in doubt."""


class _Column(NamedTuple):
    name: str
    unit: str


@functools.lru_cache(64)
def _time_columns(names: tuple[str, ...]) -> dict[str, list[_Column]]:
    """The columns for each role, with the plainest name first."""
    found: dict[str, list[_Column]] = {role: [] for role in _ROLES}
    has_onset = any(squeezed(name).startswith("onset") for name in names)
    for name in sorted(names, key=lambda name: (squeezed(name) not in (*_ROLES, "offset"), len(name))):
        plain = squeezed(name).replace("offset", "end") if has_onset else squeezed(name)
        for role, words in _ROLES.items():
            for unit, spellings in _UNITS.items():
                if re.fullmatch(f"{_FILLER}(?:{words}){_FILLER}(?:{spellings})", plain):
                    found[role].append(_Column(name, unit))
                    break
    return found


def _is_position(value: Any) -> bool:
    """Whether a cell could be a place in a recording, such as 1.5, 0:02 or 1.0-2.5."""
    text = str(value).strip()[:_LONGEST_TIME]
    return bool(_POSITION.fullmatch(text)) and not _DATE.match(text)


def decimal_marks_of(rows: Iterable[Row], delimiter: str) -> str:
    """Those that some time, such as 0,25, shows not to mark thousands."""
    marks = {","} if delimiter == ";" else set()  # Spreadsheets use semicolons where the comma is taken.
    for _, row in rows:
        for column in itertools.chain(*_time_columns(tuple(row)).values()):
            time = str(row[column.name]).strip()
            if (found := _TIME.fullmatch(time)) and found["mark"] and not _THOUSANDS.fullmatch(time):
                marks.add(found["mark"])
    return "".join(marks) or ("," if delimiter in ("\t", "|") else "")


def _may_mark_thousands(text: str, unit: str, decimal_marks: Marks) -> bool:
    """Milliseconds and samples are often in the thousands and seldom have fractions, unlike seconds."""
    if not (found := _THOUSANDS.fullmatch(text)):
        return False
    if unit == "seconds":
        return found[1] == "," and "," not in decimal_marks()
    return found[1] == "," or "." not in decimal_marks()


def _number(value: Any, column: _Column, where: str, decimal_marks: Marks) -> float:
    name, unit = column
    text = cell_text(value, name, where)
    if isinstance(value, str) and _may_mark_thousands(text, unit, decimal_marks):
        raise ValueError(
            f"{where}: {name} is {text!r}, which is ambiguous; write {text[:-4]}{text[-3:]} or "
            f"{text[:-4]}.{text[-3:]}0, whichever it means"
        )
    total = math.nan
    if _TIME.fullmatch(text) and (unit == "seconds" or ":" not in text):
        total = functools.reduce(lambda larger, part: 60 * larger + part, map(float, text.replace(",", ".").split(":")))
    if not total < math.inf:
        raise ValueError(f"{where}: {name} is {text!r}; give {unit} as a plain number, such as 1.25")
    return total


def _chosen(row: Mapping[str, Any], where: str) -> dict[str, _Column]:
    """The column that gives each role in this row."""
    chosen = {}
    for role, columns in _time_columns(tuple(row)).items():
        filled = [column for column in columns if str(row[column.name]).strip()]
        # These names may well hold people or places.
        filled = [each for each in filled if squeezed(each.name) not in ("from", "to") or _is_position(row[each.name])]
        if role == "start" and {"start", "offset"} <= {squeezed(column.name) for column in filled}:
            raise ValueError(f"{where}: 'start' and 'offset' both give the start; remove one")
        if filled:
            chosen[role] = filled[0]
    if "start" not in chosen:
        chosen.pop("duration", None)  # Alone, it is just the file's length.
    return chosen


@functools.lru_cache(64)
def _other_time_columns(names: tuple[str, ...]) -> dict[str, str]:
    """Those that are named like a time but have no role, each with its name in plain words."""
    known = {column.name for column in itertools.chain(*_time_columns(names).values())}
    plain = {name: re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", name).strip().lower() for name in names}
    times = {name: words for name, words in plain.items() if _ANY_TIME.search(words) and not _ALIGNMENT.search(words)}
    return {name: words for name, words in times.items() if name not in known}


def _refuse_other_times(row: Mapping[str, Any], where: str) -> None:
    for name, words in _other_time_columns(tuple(row)).items():
        is_count = words == "segment" and str(row[name]).strip().isdigit()
        if not is_count and _is_position(row[name]):
            raise ValueError(
                f"{where}: {name!r} looks like a time, but its meaning is unclear; "
                "give start and end in seconds, or remove it"
            )


def _count_samples(numbers: Mapping[str, float], where: str) -> bool:
    """SpeechBrain gives start and stop in samples beside a duration in seconds, and only their ratio tells."""
    if len(numbers) < len(_ROLES) or not numbers["duration"]:
        return False
    length = numbers["end"] - numbers["start"]
    if length < 100 * numbers["duration"]:
        return False
    if not 0.9 * MIN_RATE <= length / numbers["duration"] <= 1.1 * MAX_RATE:
        raise ValueError(f"{where}: its start and end do not fit its duration; give all three in seconds")
    return True


def span_of(
    row: Mapping[str, Any], sample_rate: Callable[[], int], where: str, decimal_marks: Marks
) -> tuple[float, float | None]:
    """The start and end in seconds. ``sample_rate`` is called only for times in samples."""
    columns = _chosen(row, where)
    if len(columns) < 2:  # Two of the three fix the span, and any further times only repeat it.
        _refuse_other_times(row, where)
    numbers = {role: _number(row[column.name], column, where, decimal_marks) for role, column in columns.items()}
    units = {role: column.unit for role, column in columns.items()}
    if set(units.values()) == {"seconds"} and _count_samples(numbers, where):
        units |= {"start": "samples", "end": "samples"}

    seconds = {}
    for role, number in numbers.items():
        per_second = sample_rate() if units[role] == "samples" else 1000 if units[role] == "milliseconds" else 1
        seconds[role] = number / per_second
    start = seconds.get("start", 0.0)
    end = seconds.get("end", start + seconds["duration"] if "duration" in seconds else None)
    if end is not None and end <= start:
        raise ValueError(f"{where}: it ends at {end:g} s, which is not after its start at {start:g} s")
    return start, end
