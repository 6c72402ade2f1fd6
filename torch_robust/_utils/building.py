"""The objects that a config's ``_target_`` nodes describe."""

import inspect
import pkgutil
from collections.abc import Callable, Mapping
from typing import Any

from torch_robust._utils import checks


def _is_target(node: Any) -> bool:
    return isinstance(node, dict) and "_target_" in node


def imported(name: object) -> Any:
    try:
        return pkgutil.resolve_name(str(name))
    except (AttributeError, ValueError) as error:
        raise ImportError(error) from None


def target_of(node: Mapping[str, Any], path: str, find: Callable[[str], Any] = imported) -> Any:
    if "_target_" not in node:
        raise ValueError(f"{path}._target_ is missing; it names the class that takes these settings")
    try:
        return find(node["_target_"])
    except ImportError:
        raise ValueError(f"{path}._target_: there is no {node['_target_']}") from None


def call(target: Callable[..., Any], arguments: Mapping[str, Any], path: str, known: Mapping[str, Any]) -> Any:
    """``target(**arguments)``, with errors that name the config ``path``.

    A required argument that the config leaves out is taken from ``known`` by its name: the vocabulary
    and the number of bands come from the data, not from the user.
    """
    parameters = inspect.signature(target).parameters
    if all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters.values()):
        checks.keys(path, arguments, parameters)
    required = {name for name, parameter in parameters.items() if parameter.default is parameter.empty}
    filled = {name: known[name] for name in required & known.keys()}
    try:
        return target(**{**filled, **arguments})
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from error


def build(node: Any, path: str, known: Mapping[str, Any], find: Callable[[str], Any] = imported) -> Any:
    """``call`` each ``_target_`` in ``node``, from the inside out."""
    if not _is_target(node):
        return node
    target = target_of(node, path, find)
    arguments = {key: build(value, f"{path}.{key}", known, find) for key, value in node.items() if key != "_target_"}
    return call(target, arguments, path, known)


def pinned(node: Any, name_of: Callable[[Any], str]) -> Any:
    """``node`` with every default written out, so that a later change of defaults cannot alter a stored model."""
    if not _is_target(node):
        return node
    target = imported(node["_target_"])
    settings = {}
    for name, parameter in inspect.signature(target).parameters.items():
        if parameter.default is not parameter.empty:
            settings[name] = list(parameter.default) if isinstance(parameter.default, tuple) else parameter.default
    settings |= {key: pinned(value, name_of) for key, value in node.items()}
    return settings | {"_target_": name_of(target)}
