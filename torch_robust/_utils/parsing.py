"""Plain values as typed dataclasses, with errors that name the key."""

import dataclasses
import types
from pathlib import Path
from typing import Any, get_args, get_origin

from torch_robust._utils import checks


def _mapping(value: object, path: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"{path} must be a group of settings, got {value!r}")
    return value


def _dataclass(kind: type, value: object, path: str) -> object:
    """One with a ``short_key`` may be written as the value of that key alone."""
    if not isinstance(value, dict) and hasattr(kind, "short_key"):
        value = {kind.short_key: value}
    given = _mapping(value, path)
    fields = {field.name: field for field in dataclasses.fields(kind)}
    checks.keys(path, given, fields)
    prefix = f"{path}." if path else ""
    for name, field in fields.items():
        if name not in given and field.default is field.default_factory is dataclasses.MISSING:
            raise ValueError(f"{prefix}{name} is missing; add +{prefix}{name}=VALUE")
    arguments = {name: parse(fields[name].type, item, prefix + name) for name, item in given.items()}
    try:
        return kind(**arguments)
    except ValueError as error:
        raise ValueError(f"{prefix}{error}") from None


def parse(kind: Any, value: Any, path: str = "") -> Any:
    """``value``, found at the dotted ``path``, checked against the type ``kind`` and converted to it."""
    origin = get_origin(kind)
    if kind is Any:
        return value
    if origin is types.UnionType:
        present, _ = get_args(kind)  # The other is None.
        return None if value is None else parse(present, value, path)
    if origin is dict:
        _, item_kind = get_args(kind)
        return {str(key): parse(item_kind, item, f"{path}.{key}") for key, item in _mapping(value, path).items()}
    if origin is list:
        if not isinstance(value, list):
            raise ValueError(f"{path} must be a list, written as [a,b]; got {value!r}")
        (item_kind,) = get_args(kind)
        return [parse(item_kind, item, f"each of {path}") for item in value]
    if kind is bool:
        return checks.flag(path, value)
    if kind is int:
        return checks.integer(path, value, 0)
    if kind is float:
        checks.number(path, value)
        return value  # As written, so that 20 dB is not reported as 20.0.
    if kind in (str, Path):
        if value is None or isinstance(value, dict | list):
            raise ValueError(f"{path} must be a name, got {value!r}")
        return kind(str(value))  # YAML reads a name such as 2024 as a number.
    return _dataclass(kind, value, path)
