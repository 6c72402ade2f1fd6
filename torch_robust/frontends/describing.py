"""Our public modules as JSON, and back. A description holds the settings; what is learnt is in the ``state_dict``."""

import inspect
from collections.abc import Callable
from typing import Any

from torch import nn

from torch_robust._utils import checks, storage

_PACKAGES = "features", "mixtures", "environment", "missing", "stereo"
_CLASS = "_target_"

# Every other argument is an attribute of the same name. A starting value of 1 gives way to the stored weights.
_OTHER_ARGUMENTS: dict[str, Callable[[Any], dict[str, Any]]] = {
    "AlgonquinLayer": lambda module: {"temperature": 1.0},
    "CepstralAlgonquin": lambda module: {
        "bands": len(module.dct),
        "components": module.speech.components,
        "cepstra": module.speech.dimensions,
    },
    "ClusterReconstruction": lambda module: {
        "bands": module.clusters.dimensions,
        "clusters": module.clusters.components,
    },
    "CorrelationReconstruction": lambda module: {"bands": len(module.mean), "reach": len(module.lagged) // 2},
    "InteractionLikelihood": lambda module: {
        "error_variance": 1.0,
        "phase_variance": float(module.log_phase_variance is not None),
        "bands": len(module.log_error_variance),
    },
    "MaskClassifier": lambda module: {
        "sample_rate": module.front_end.sample_rate,
        "bands": module.front_end.bands,
        "components": module.log_weights.shape[-1],
    },
    "NoiseNetwork": lambda module: {"width": module.network.first.out_features, "layers": len(module.network.taps)},
    "SpeechSpectrum": lambda module: {"bands": len(module.reference)},
    "Splice": lambda module: {"components": module.regions.components, "size": module.regions.dimensions},
    "StereoMapper": lambda module: {
        "components": module.joint.components,
        "variance_floor": module.joint.variance_floor,
    },
}


def unsavable(part: object) -> ValueError:
    kind = type(part)
    return ValueError(
        f"{kind.__module__}.{kind.__qualname__} is not a public class of torch_robust, and a saved front end names no "
        "others, so nothing was written; keep its weights with torch.save(front_end.state_dict(), path), and load "
        "them into a front end that your own code builds"
    )


def described(module: nn.Module) -> dict[str, Any]:
    """The class and arguments that rebuild a module as it is now, with those of the modules inside it."""
    kind = type(module)
    if storage.public_modules(_PACKAGES).get(kind.__name__) is not kind:
        raise unsavable(module)
    others = _OTHER_ARGUMENTS[kind.__name__](module) if kind.__name__ in _OTHER_ARGUMENTS else {}
    description: dict[str, Any] = {_CLASS: kind.__name__}
    for name in inspect.signature(kind).parameters:
        value = others[name] if name in others else getattr(module, name)
        description[name] = described(value) if isinstance(value, nn.Module) else value
    return description


def rebuilt(description: dict[str, Any]) -> nn.Module:
    """The module of a description, with its first weights. No class is imported by name."""
    classes = storage.public_modules(_PACKAGES)
    arguments = dict(description)
    kind = classes[checks.choice("a module's class", arguments.pop(_CLASS), classes)]
    return kind(**{name: rebuilt(value) if isinstance(value, dict) else value for name, value in arguments.items()})
