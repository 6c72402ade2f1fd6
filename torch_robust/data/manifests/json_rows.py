"""The rows of JSON manifests: one object a line, an array, or an object keyed by utterance."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch_robust.data.manifests.text import Row, numbered_lines


def is_json(path: Path, text: str) -> bool:
    return re.match(r"\s*(\[\s*)?\{", text) is not None or path.suffix.lower() in (".json", ".jsonl")


def _parsed(text: str, path: Path, first_line: int) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result = dict(pairs)
        if len(result) < len(pairs):
            ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
            raise ValueError(f"{path}: the key {key!r} appears twice in the object that line {first_line} starts")
        return result

    try:
        return json.loads(text, object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise ValueError(f"{path}, line {first_line + error.lineno - 1}: not valid JSON ({error.msg})") from None


def _is_whole(line: str) -> bool:
    try:
        json.loads(line)
    except ValueError:
        return False
    return True


def _items(document: Any, path: Path) -> Iterator[tuple[str, Any]]:
    if isinstance(document, dict) and len(document) == 1 and isinstance(inner := next(iter(document.values())), list):
        document = inner  # As in {"data": [...]}.
    if isinstance(document, list):
        for number, item in enumerate(document, 1):
            yield f"{path}, item {number}", item
    elif isinstance(document, dict) and all(isinstance(item, dict) for item in document.values()):
        for key, item in document.items():
            named = any(name.lower() == "id" for name in item)
            yield f"{path}, item {key!r}", item if named else item | {"id": key}
    else:
        yield f"{path}, line 1", document


def json_rows(path: Path, text: str) -> Iterator[Row]:
    lines = list(numbered_lines(text))
    if len(lines) > 1 and _is_whole(lines[0][1]):
        items: Any = ((f"{path}, line {number}", _parsed(line, path, number)) for number, line in lines)
    else:
        items = _items(_parsed(text, path, 1), path) if lines else ()
    for where, row in items:
        if not isinstance(row, dict):
            raise ValueError(f"{where}: expected a JSON object, got {type(row).__name__}")
        yield where, row
