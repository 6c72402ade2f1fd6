"""All that the pickles of earlier releases need. A pickle names the module and class of every object, public or not."""

import importlib
import importlib.abc
import importlib.machinery
from collections.abc import Callable
from types import ModuleType

MOVED = {
    "torch_robust._networks": "torch_robust._utils.networks",
    "torch_robust.environment.mel_cleaner": "torch_robust.frontends.mel_cleaner",
    "torch_robust.environment.prior_network": "torch_robust.frontends.networks.convolutional",
    "torch_robust.environment.spectral": "torch_robust.frontends.spectral_cleaner",
    "torch_robust.experiments.trainer": "torch_robust.training.schedule",
    "torch_robust.frontend": "torch_robust.frontends.spectral",
    "torch_robust.frontends.history": "torch_robust.frontends.stream_state",
    "torch_robust.streaming": "torch_robust.frontends.streaming",
}
RENAMED = {
    "torch_robust.environment.prior_network.SpectrumNetwork": "ConvolutionalNetwork",
    "torch_robust.environment.prior_network._Layers": "Layers",
    "torch_robust.environment.prior_network._Stage": "Stage",
    "torch_robust.experiments.systems.ctc._FrontEnd": "SpectralFrontEnd",
    "torch_robust.frontends.history.History": "StreamState",
    "torch_robust.frontends.streaming.StreamState": "WindowState",
    "torch_robust.streaming.StreamState": "WindowState",
}
ADDED: dict[str, dict[str, object]] = {
    "ClusterReconstruction": {"continuous": False},
    "ConvolutionalNetwork": {
        "channels": lambda module: module.first.out_features,
        "width": lambda module: module.stages[0].gather.out_features,
    },
    "CorrelationReconstruction": {"continuous": False},
    "FeatureVTS": {"point_noise": False},
    "FrontEnd": {"preset": None, "_detector": lambda module: module._new_detector()},
    "MelCleaner": {"variance_scale": 1.0},
    "MelFrontEnd": {"convention": "native"},
    "ModelVTS": {"learnable": False},
    "PretrainedRecognizer": {"skip_pauses": True},
    "SpectralCleaner": {"notch": False, "adaptive_dry": False},
}
"""By class, the attributes that it once lacked, with their values or with functions of the module that give them."""


def complete(module: object) -> None:
    """Give an unpickled module what has been added to its classes since."""
    for kind in type(module).__mro__:
        is_ours = kind.__module__.startswith("torch_robust.")
        for name, value in ADDED.get(kind.__name__, {}).items() if is_ours else ():
            if not hasattr(module, name):
                setattr(module, name, value(module) if callable(value) else value)


def old_names(module: str) -> Callable[[str], type]:
    """A ``__getattr__`` with which a module answers for the classes that it once held."""

    def find(name: str) -> type:
        home = importlib.import_module(MOVED.get(module, module))
        found = vars(home).get(RENAMED.get(f"{module}.{name}", name))
        if not isinstance(found, type):
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return found

    return find


class MovedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Answers an import of a module that is gone."""

    def find_spec(self, name: str, path: object, target: object = None) -> importlib.machinery.ModuleSpec | None:
        return importlib.machinery.ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = old_names(module.__name__)
