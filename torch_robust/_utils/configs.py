"""The packaged YAML files, in which every default of training stands, for callers that run without Hydra."""

from pathlib import Path
from typing import Any

import yaml

from torch_robust._utils import checks

_PACKAGE = Path(__file__).parents[1]
CONFIG_DIR = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"

Node = dict[str, Any]
"""A ``_target_`` with its arguments. That class or function checks them when it is called."""


def for_device(value: Any, device: str) -> Any:
    """With each ``{cpu: A, gpu: B}`` in it replaced by the device's side."""
    if not isinstance(value, dict):
        return value
    if value.keys() == {"cpu", "gpu"}:
        return value["gpu" if device.startswith("cuda") else "cpu"]
    return {key: for_device(item, device) for key, item in value.items()}


def packaged(group: str, name: str, device: str = "cpu") -> Node:
    checks.choice(group, name, sorted(file.stem for file in (CONFIG_DIR / group).glob("*.yaml")))
    settings: Node = for_device(yaml.safe_load((CONFIG_DIR / group / f"{name}.yaml").read_bytes()), device)
    return settings
