"""The edge at which Hydra's configs are checked and become a ``Config``."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hydra
from omegaconf import DictConfig, OmegaConf

from torch_robust._utils.devices import choose_device
from torch_robust.experiments.parsing import parse
from torch_robust.experiments.schema import Config

_PACKAGE = Path(__file__).parents[1]
CONFIG_DIR = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def compose(overrides: Sequence[str]) -> Config:
    with hydra.initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        return resolve(hydra.compose("config", list(overrides)))


def resolve(composed: DictConfig) -> Config:
    if missing := OmegaConf.missing_keys(composed):
        raise ValueError(f"{min(missing)} has no default; add {min(missing)}=VALUE")
    plain: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    if not isinstance(plain.get("method"), dict) or not plain["method"]:
        raise ValueError("no method is chosen; add method=NAME or method=[NAME,NAME]")
    config: Config = parse(Config, plain)
    return dataclasses.replace(config, device=choose_device(config.device))


def as_json(config: Config) -> dict[str, Any]:
    plain = dataclasses.asdict(config)
    return {key: str(value) if isinstance(value, Path) else value for key, value in plain.items()}
