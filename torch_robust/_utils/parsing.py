"""Plain values as typed dataclasses, checked by pydantic, with errors that name the key."""

import dataclasses
from pathlib import Path
from typing import Any, get_args, get_origin, get_type_hints

import pydantic

from torch_robust._utils import checks

_COMPLAINTS = {
    "missing": "{key} is missing; add +{key}=VALUE",
    "value_error": "{key}.{error}",  # From a __post_init__, whose message starts with its own key.
    "dataclass_type": "{key} must be a group of settings, got {input!r}",
    "dict_type": "{key} must be a group of settings, got {input!r}",
    "bool_parsing": "{key} must be true or false, got {input!r}",
    "too_short": "{key} must list at least {min_length}, got {input!r}",
    "string_type": "{key} must be a name, got {input!r}",
    "list_type": "{key} must be a list, written as [a,b]; got {input!r}",
    "literal_error": "{key} must be one of {expected}; got {input!r}",
    "path_type": "{key} must be a name, got {input!r}",
}


def _prepared(kind: Any, value: Any, path: str) -> Any:
    """What pydantic leaves undone: it knows no ``short_key``, suggests no near key, and takes true for a number."""
    if get_args(kind)[1:] == (type(None),) and value is not None:
        kind, _ = get_args(kind)
    if hasattr(kind, "short_key") and not isinstance(value, dict):
        value = {kind.short_key: value}
    if dataclasses.is_dataclass(kind) and isinstance(value, dict):
        kinds = get_type_hints(kind)
        checks.keys(path, value, kinds)
        return {key: _prepared(kinds[key], item, f"{path}.{key}".lstrip(".")) for key, item in value.items()}
    if get_origin(kind) is dict and isinstance(value, dict):
        return {str(key): _prepared(get_args(kind)[1], item, f"{path}.{key}") for key, item in value.items()}
    if get_origin(kind) is list and isinstance(value, list):
        return [_prepared(get_args(kind)[0], item, f"{path}.{index}") for index, item in enumerate(value)]
    if kind is int:
        checks.integer(path, value, 0)
    elif kind in (float, int | float):
        checks.number(path, value)
    is_name = kind in (str, Path) and isinstance(value, int | float)  # YAML reads a name such as 2024 as a number.
    return str(value) if is_name else value


def parse(kind: Any, value: Any, path: str = "") -> Any:
    """``value``, found at the dotted ``path``, checked against the type ``kind`` and converted to it."""
    try:
        return pydantic.TypeAdapter(kind).validate_python(_prepared(kind, value, path))
    except pydantic.ValidationError as error:
        slip = error.errors()[0]
    key = ".".join(map(str, (path, *slip["loc"]))).lstrip(".")
    complaint = _COMPLAINTS.get(slip["type"], "{key}: {msg}; got {input!r}")
    raise ValueError(complaint.format(key=key, **slip, **slip.get("ctx", {})).lstrip("."))
