"""Model-based noise-robust speech recognition as batched, differentiable PyTorch modules."""

import importlib.util
import sys
from typing import TYPE_CHECKING, Any

from torch_robust._utils.moved import MovedModules

if TYPE_CHECKING:
    from torch_robust import functional
    from torch_robust.environment import AlgonquinLayer, EnvEM, InteractionLikelihood
    from torch_robust.features import MelFrontEnd
    from torch_robust.frontends import RobustFrontEnd
    from torch_robust.mixtures import FullMixture, GaussianMixture, Mixture
    from torch_robust.stereo import StereoMapper
    from torch_robust.switching import SwitchingLDS, SwitchingParams
    from torch_robust.training.tasks.adaptation.recipe import adapt

__version__ = "0.3.0"

__all__ = [
    "AlgonquinLayer",
    "EnvEM",
    "FullMixture",
    "GaussianMixture",
    "InteractionLikelihood",
    "MelFrontEnd",
    "Mixture",
    "RobustFrontEnd",
    "StereoMapper",
    "SwitchingLDS",
    "SwitchingParams",
    "adapt",
    "functional",
]

_HOMES = {
    "environment": ("AlgonquinLayer", "EnvEM", "InteractionLikelihood"),
    "features": ("MelFrontEnd",),
    "frontends": ("RobustFrontEnd",),
    "mixtures": ("FullMixture", "GaussianMixture", "Mixture"),
    "stereo": ("StereoMapper",),
    "switching": ("SwitchingLDS", "SwitchingParams"),
    "training.tasks.adaptation.recipe": ("adapt",),
}

sys.meta_path.append(MovedModules())


def __getattr__(name: str) -> Any:
    """Load on first use, so that the command line can answer without importing torch."""
    for home, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(importlib.import_module(f"{__name__}.{home}"), name))
    if name.isidentifier() and not name.startswith("_") and importlib.util.find_spec(f"{__name__}.{name}"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
