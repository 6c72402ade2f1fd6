"""Hydra's configs as checked, plain dictionaries, and the objects that they describe."""

import difflib
import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import hydra
from omegaconf import DictConfig, OmegaConf

from torch_robust._utils import checks
from torch_robust._utils.devices import choose_device

Config = dict[str, Any]

_PACKAGE = Path(__file__).parents[1]
CONFIG_DIR = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def compose(overrides: Sequence[str]) -> Config:
    with hydra.initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        return resolve(hydra.compose("config", list(overrides)))


def _check_keys(path: str, given: Collection[str], known: Collection[str]) -> None:
    for key in (key for key in given if key not in known):
        close = difflib.get_close_matches(str(key), known, 1)
        hint = f"did you mean {close[0]!r}?" if close else f"it has {', '.join(known)}"
        raise ValueError(f"{path} has no setting {key!r}; {hint}")


def _check_added_keys(config: Config) -> None:
    """Hydra takes any key after a +, and nothing would read a mistyped one. ``build`` checks those of modules."""

    def keys(*files: str) -> list[str]:
        return [str(key) for file in files for key in OmegaConf.load(CONFIG_DIR / f"{file}.yaml") if key != "defaults"]

    base: Any = OmegaConf.load(CONFIG_DIR / "config.yaml")
    top = [key for key in base if key != "defaults"]
    _check_keys("the config", config, [*top, "data", "recognizer", "noise_estimator", "trainer", "method"])
    for group, known in {
        "prior": list(base.prior),
        "network": list(base.network),
        "recognizer": keys("recognizer/hmm"),
        "trainer": keys("trainer/default"),
        "data": keys("data/demo", "data/synthetic_noise"),
    }.items():
        _check_keys(group, config[group], known)


def resolve(composed: DictConfig) -> Config:
    if missing := OmegaConf.missing_keys(composed):
        raise ValueError(f"{min(missing)} has no default; add {min(missing)}=VALUE")
    config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    _check_added_keys(config)
    checks.integer("seed", config["seed"], 0)
    checks.choice("split", config["split"], ("test", "dev"))
    checks.integer("data.tuning_repeats", config["data"]["tuning_repeats"])
    checks.flag("summary_only", config["summary_only"])
    for key in ("sets", "snrs", "penalties", "comparisons"):
        if not isinstance(config[key], list):
            raise ValueError(f"{key} must be a list, written as {key}=[a,b]; got {config[key]!r}")
    for name in config["sets"]:
        checks.choice("each of sets", name, config["data"]["sets"])
    for key in ("snrs", "penalties"):
        if not [checks.number(f"each of {key}", value) for value in config[key]]:
            raise ValueError(f"{key} must hold at least one number")
    if not isinstance(config.get("method"), dict) or not config["method"]:
        raise ValueError("no method is chosen; add method=NAME or method=[NAME,NAME]")
    for key in ("output_dir", "model_dir"):
        config[key] = None if config[key] is None else str(config[key])
    config["device"] = choose_device(config["device"])
    return config


def _signature(target: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(target).parameters


def build(node: Any, path: str, known: Mapping[str, Any], find: Callable[[str], Any] = hydra.utils.get_object) -> Any:
    """Build each ``_target_`` in ``node``; errors name the config ``path``.

    A required argument that the config leaves out is taken from ``known`` by its name: the vocabulary
    and the number of bands come from the data, not from the user.
    """
    if not isinstance(node, dict) or "_target_" not in node:
        return node
    try:
        target = find(node["_target_"])
    except ImportError:
        raise ValueError(f"{path}._target_: there is no {node['_target_']}") from None
    parameters = _signature(target)
    arguments = {key: build(value, f"{path}.{key}", known, find) for key, value in node.items() if key != "_target_"}
    _check_keys(path, arguments, parameters)
    required = {name for name, parameter in parameters.items() if parameter.default is parameter.empty}
    try:
        return target(**{name: known[name] for name in required & known.keys()} | arguments)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from error


def pinned(node: Any, name_of: Callable[[Any], str]) -> Any:
    """``node`` with every default written out, so that a later change of defaults cannot alter a stored model."""
    if not isinstance(node, dict) or "_target_" not in node:
        return node
    target = hydra.utils.get_object(node["_target_"])
    defaults = {name: p.default for name, p in _signature(target).items() if p.default is not p.empty}
    defaults = {name: list(value) if isinstance(value, tuple) else value for name, value in defaults.items()}
    return defaults | {key: pinned(value, name_of) for key, value in node.items()} | {"_target_": name_of(target)}
