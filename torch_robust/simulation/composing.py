"""Steps from the plain values of a file in ``configs/simulation``."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

from torch_robust._utils.building import call, imported, target_of
from torch_robust._utils.configs import Node
from torch_robust.simulation.simulator import OneOf, Simulator, Step, checked_step


def _step_class(name: object) -> Any:
    return imported(name if "." in str(name) else f"{__package__}.{name}")


def placeholders(value: object) -> Iterator[str]:
    """The ``name`` of each ``$name`` in it."""
    if isinstance(value, str) and value.startswith("$"):
        yield value[1:]
    elif isinstance(value, dict):
        for item in value.values():
            yield from placeholders(item)


def _step(node: Node, values: Mapping[str, Any], rate: int, path: str) -> Step | None:
    target = target_of(node, path, _step_class)
    bases = getattr(target, "__mro__", ())
    settings: Node = {"sample_rate": rate} if Simulator in bases else {}
    steps = []
    for key, value in node.items():
        if isinstance(value, dict):
            value = _step(value, values, rate, f"{path}.{key}")
        elif name := next(placeholders(value), None):
            if name not in values:
                raise ValueError(f"{path}.{key}: this experiment has no ${name}, but ${', $'.join(values)}")
            if (value := values[name]) is None:
                return None
        if (Simulator in bases or OneOf in bases) and isinstance(value, Step | None):
            steps += [] if value is None else [value]
        elif key != "_target_":
            settings[key] = value
    return checked_step(call(functools.partial(target, *steps), settings, path, {}))


def composed(node: Node, values: Mapping[str, Any], rate: int) -> Simulator:
    """A ``$name`` stands for one of ``values``. A step is left out if it is null, or if it needs a value that is."""
    step = _step(node, values, rate, "simulation")
    return Simulator(*[] if step is None else [step], sample_rate=rate)
