"""The edge at which Hydra's configs are checked and become a ``Config``."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import hydra
from omegaconf import DictConfig, OmegaConf

from torch_robust._utils.building import target_of
from torch_robust._utils.configs import CONFIG_DIR, Node, for_device
from torch_robust._utils.console import say
from torch_robust._utils.devices import choose_device
from torch_robust._utils.parsing import parse
from torch_robust.experiments.loading import front_end_of
from torch_robust.experiments.methods import build_systems
from torch_robust.experiments.model import Model
from torch_robust.experiments.schema import Config, Job
from torch_robust.training.task import Recipe

_TASK_KEYS = "task", "pretraining", "adaptation", "joint"


def method_summaries() -> dict[str, str]:
    """The comment that opens each packaged method's config, by the method's name."""
    files = sorted((CONFIG_DIR / "method").glob("*.yaml"))
    return {file.stem: file.read_text("utf-8").partition("\n")[0].removeprefix("# ") for file in files}


def compose(overrides: Sequence[str]) -> Job:
    with hydra.initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        return resolve(hydra.compose("config", list(overrides)))


def _recipe(nodes: dict[str, Any]) -> Recipe | None:
    """That of the one task which is set."""
    given = {key: node for key, node in nodes.items() if node is not None}
    if not given:
        return None
    if len(given) > 1:
        raise ValueError(f"an experiment has one task, but {' and '.join(given)} are both set")
    ((key, node),) = given.items()
    kind = target_of(parse(Node, node, key), key)
    if not (dataclasses.is_dataclass(kind) and isinstance(kind, Recipe)):
        raise ValueError(f"{key}._target_ must name a dataclass with a method run, got {node['_target_']}")
    recipe: Recipe = parse(kind, {name: value for name, value in node.items() if name != "_target_"}, key)
    return recipe


def resolve(composed: DictConfig) -> Job:
    if missing := OmegaConf.missing_keys(composed):
        raise ValueError(f"{min(missing)} has no default; add {min(missing)}=VALUE")
    plain: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    device = choose_device(plain.get("device"))
    plain = for_device(plain, device) | {"device": device}
    task = _recipe({key: plain.pop(key, None) for key in _TASK_KEYS})
    if task is None and not (isinstance(plain.get("method"), dict) and plain["method"]):
        raise ValueError("no method is chosen; add method=NAME or method=[NAME,NAME]")
    config: Job = parse(Config if task is None or "data" in plain else Job, plain | {"task": task})
    if not isinstance(config, Config) or config.recognizer.pretrained is None:
        return config
    return dataclasses.replace(config, method=_before_recognizer(config, config.recognizer.pretrained))


def _before_recognizer(config: Config, settings: dict[str, Any]) -> dict[str, Node]:
    """The methods that give a waveform, each inside a ``PretrainedSystem``."""
    vocabulary = ["word"]  # Their HMMs go unused, and need not be built for a whole language.
    methods = {}
    for name, system in build_systems(config, Model(front_end_of(config), vocabulary)).items():
        node = config.method[name]
        if not system.gives_waveform:
            say(f"warning: {name} is left out, since it works inside its own recogniser and gives no waveform")
            continue
        if "recognizer" in node:
            node = node | {"recognizer": node["recognizer"] | {"vocabulary": vocabulary}}
        methods[name] = {"_target_": "torch_robust.experiments.systems.PretrainedSystem", "system": node, **settings}
    if not methods:
        raise ValueError("no chosen method can stand before a pretrained recogniser; try method=[none,algonquin]")
    return methods
