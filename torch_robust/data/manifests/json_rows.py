"""The rows of JSON manifests: one object a line, an array, or an object keyed by utterance."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch_robust.data.manifests.text import Edit, Row, check_lines, numbered_lines

_DEEPEST = 100


def is_json(path: Path, text: str) -> bool:
    return re.match(r"\s*(\[\s*)?\{", text) is not None or path.suffix.lower() in (".json", ".jsonl")


def _nests_beyond(depth: int, value: Any) -> bool:
    if not isinstance(value, dict | list):
        return False
    items = value.values() if isinstance(value, dict) else value
    return depth == 0 or any(_nests_beyond(depth - 1, item) for item in items)


def _parsed(text: str, path: Path, first_line: int) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result = dict(pairs)
        if len(result) < len(pairs):
            ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
            raise ValueError(f"the key {key!r} appears twice")
        return result

    try:
        document = json.loads(text, object_pairs_hook=without_repeats)
        if text.count("[") + text.count("{") <= _DEEPEST or not _nests_beyond(_DEEPEST, document):
            return document
    except json.JSONDecodeError as error:
        raise ValueError(f"{path}, line {first_line + error.lineno - 1}: not valid JSON ({error.msg})") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error} in the object that line {first_line} starts") from None
    except RecursionError:
        pass
    raise ValueError(f"{path}, line {first_line}: the JSON is nested more than {_DEEPEST} deep")


def _is_whole(line: str) -> bool:
    try:
        json.loads(line)
    except (ValueError, RecursionError):
        return False
    return True


class JsonFile:
    """One document, or one for each line."""

    delimiter = ""

    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        lines = list(numbered_lines(text))
        self.is_indented = len(lines) > 1 and not _is_whole(lines[0][1])
        self._texts = [(1, text)] if self.is_indented else lines
        if len(self._texts) > 1:  # A single document may hold all rows on one line.
            check_lines(lines, path)

    def _items(self, number: int, document: Any) -> Iterator[tuple[str, Any, str | None]]:
        """Each row with its place, and with the key that it stands under, if any."""
        if len(self._texts) == 1:
            if isinstance(document, dict) and len(document) == 1:
                (inner,) = document.values()
                document = inner if isinstance(inner, list) else document  # As in {"data": [...]}.
            if isinstance(document, list):
                return ((f"item {place}", item, None) for place, item in enumerate(document, 1))
            if isinstance(document, dict) and all(isinstance(item, dict) for item in document.values()):
                return ((f"item {key!r}", item, key) for key, item in document.items())
        return iter([(f"line {number}", document, None)])

    def rows(self) -> Iterator[Row]:
        for number, text in self._texts:
            for place, row, key in self._items(number, _parsed(text, self.path, number)):
                if not isinstance(row, dict):
                    raise ValueError(f"{self.path}, {place}: expected a JSON object, got {type(row).__name__}")
                is_named = key is None or any(name.lower() == "id" for name in row)
                yield f"{self.path}, {place}", row if is_named else row | {"id": key}

    def edited(self, edit: Edit) -> str:
        texts = []
        for number, text in self._texts:
            document = _parsed(text, self.path, number)
            for _, row, _ in self._items(number, document):
                edit(row)
            texts.append(json.dumps(document, indent=2 if self.is_indented else None, ensure_ascii=False) + "\n")
        return "".join(texts)
