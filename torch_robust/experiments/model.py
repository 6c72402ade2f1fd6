"""A trained model: a front end, a vocabulary and named systems, stored as one folder."""

import importlib
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from torch import nn

from torch_robust._utils import storage
from torch_robust._utils.building import build
from torch_robust._utils.configs import Node
from torch_robust.experiments.systems.base import System, SystemFrontEnd
from torch_robust.experiments.systems.pretrained import FrontEndSystem, PretrainedSystem
from torch_robust.features.mel import MelFrontEnd
from torch_robust.frontends.base import FrontEnd

_TRUST = "TORCH_ROBUST_TRUST"
_PUBLIC = (
    "features",
    "mixtures",
    "environment",
    "missing",
    "stereo",
    "switching",
    "recognition",
    "experiments.systems",
)

# Settings that are newer than some stored models, with the values under which those compute what they always did.
_LATER_SETTINGS = {
    "ClusterReconstruction": {"continuous": False},
    "CorrelationReconstruction": {"continuous": False},
}


def _migrated(node: Any) -> Any:
    if not isinstance(node, dict):
        return node
    return _LATER_SETTINGS.get(str(node.get("_target_")), {}) | {key: _migrated(value) for key, value in node.items()}


def stored_name(target: Any) -> str:
    """Our classes go by their bare names, so that they may move between files."""
    is_ours = target in storage.public_modules(_PUBLIC).values()
    return target.__name__ if is_ours else f"{target.__module__}.{target.__qualname__}"


def _trusted_class(name: str) -> type | None:
    """A user's own class, if they have named its package. Nothing else is imported on a stored model's word."""
    module, _, attribute = name.rpartition(".")
    packages = [package.strip() for package in os.environ.get(_TRUST, "").split(",") if package.strip()]

    def is_trusted(path: str) -> bool:
        return any(f"{path}.".startswith(f"{package}.") for package in packages)

    if not is_trusted(module):
        return None
    try:
        found = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"the model names {name!r}, which cannot be imported: {error}") from None
    # What the package merely imports is not its own.
    if not (isinstance(found, type) and issubclass(found, nn.Module) and is_trusted(found.__module__)):
        raise ValueError(f"the model names {name!r}, which is not an nn.Module that {', '.join(packages)} defines")
    return found


def _find_storable(name: str) -> type:
    if found := storage.public_modules(_PUBLIC).get(name) or _trusted_class(name):
        return found
    remedy = "upgrade torch_robust"
    if "." in name:
        remedy = f"if you trust its package, allow it with the environment variable {_TRUST}={name.partition('.')[0]}"
    raise ValueError(
        f"the model names {name!r}, which is not a class of this release, and loading imports no others; {remedy}"
    )


class Method(NamedTuple):
    settings: Node
    dev_accuracy: float
    weights: dict[str, Any]


@dataclass
class Model:
    front_end: MelFrontEnd
    vocabulary: list[str]
    training: dict[str, Any] = field(default_factory=dict)
    """The data settings, seed and checksum that the methods were fitted under."""
    methods: dict[str, Method] = field(default_factory=dict)
    folder: Path = Path()

    @property
    def known(self) -> dict[str, Any]:
        """The arguments that a config need not give."""
        bands = self.front_end.bands
        return {
            "vocabulary": self.vocabulary,
            "words": len(self.vocabulary),
            "bands": bands,
            "dimensions": bands,
            "sample_rate": self.front_end.sample_rate,
        }

    def system(self, name: str) -> System:
        if name not in self.methods:
            raise ValueError(f"{self.folder} has no method {name!r}; it has {', '.join(self.methods)}")
        system = build(_migrated(self.methods[name].settings), f"the stored method {name}", self.known, _find_storable)
        storage.load_weights(system, self.methods[name].weights, self.folder)
        return system.to(self.front_end.window.device).eval()

    def strongest(self) -> System:
        """The system with the best dev accuracy among those that need no oracle."""
        for name in sorted(self.methods, key=lambda name: -self.methods[name].dev_accuracy):
            if not (system := self.system(name)).oracle:
                return system
        raise ValueError(f"{self.folder} holds only oracle methods, which cannot run on plain recordings")

    def as_front_end(self, name: str | None) -> FrontEnd:
        """A method that cleans features, or else the best of them on dev data, without its recogniser."""
        ranked = sorted(self.methods, key=lambda name: -self.methods[name].dev_accuracy)
        for candidate in ranked if name is None else [name]:
            system = self.system(candidate)
            cleaning = system.system if isinstance(system, PretrainedSystem) else system
            if isinstance(cleaning, FrontEndSystem):  # Its waveform does not follow from its features.
                return cleaning.front_end
            if (front_end := SystemFrontEnd(self.front_end, system)).cleans():
                return front_end.requires_grad_(False).eval()
        which = f"no method of {self.folder} can" if name is None else f"the method {name} cannot"
        raise ValueError(
            f"{which} clean audio: that takes one that infers clean log mel features and is no oracle, like algonquin"
        )

    def require_front_end(self, front_end: MelFrontEnd) -> None:
        stored = {"convention": self.front_end.convention} | self.front_end.settings()
        for key, value in ({"convention": front_end.convention} | front_end.settings()).items():
            if stored[key] != value:
                raise ValueError(
                    f"{self.folder} was trained with front-end {key}={stored[key]}, but the config has {value}; "
                    "choose the experiment that it was trained with, or train a new model"
                )

    def save(self) -> None:
        methods = {}
        tensors: dict[str, Any] = {}
        for name, method in self.methods.items():
            methods[name] = {"dev_accuracy": method.dev_accuracy, "settings": method.settings}
            tensors |= storage.with_prefix(name, method.weights)
        description = {
            "front_end": self.front_end.settings(),
            "vocabulary": self.vocabulary,
            "training": self.training,
            "methods": methods,
        }
        storage.write_model(self.folder, storage.RECOGNITION_KIND, description, tensors)

    @staticmethod
    def load(folder: Path) -> "Model":
        """Open a model folder, or the output folder of a run that holds one."""
        folder = storage.model_folder(folder)
        description, tensors = storage.read_model(folder, storage.RECOGNITION_KIND)
        try:
            methods = {
                name: Method(entry["settings"], float(entry["dev_accuracy"]), storage.under_prefix(name, tensors))
                for name, entry in description["methods"].items()
            }
            return Model(
                MelFrontEnd(**description["front_end"]),
                description["vocabulary"],
                description["training"],
                methods,
                folder,
            )
        except (KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"{folder / storage.DESCRIPTION} is damaged ({type(error).__name__}: {error})") from None
