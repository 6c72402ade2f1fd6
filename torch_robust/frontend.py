"""The names that releases 0.1 and 0.2 had here. The code is in ``torch_robust.frontends``."""

from pathlib import Path
from typing import Any

from torch_robust.frontends.base import Cleaned, dry_share
from torch_robust.frontends.loading import (
    PRETRAINED_FOLDER,
    PRETRAINED_NAMES,
    PRETRAINED_RATES,
    load_front_end,
    named_folder,
    packaged_folder,
)
from torch_robust.frontends.robust import RobustFrontEnd, small_front_end
from torch_robust.frontends.spectral import SpectralFrontEnd

__all__ = [
    "PRETRAINED_FOLDER",
    "PRETRAINED_NAMES",
    "PRETRAINED_RATES",
    "Cleaned",
    "RobustFrontEnd",
    "SpectralFrontEnd",
    "dry_share",
    "general_front_end",
    "load_front_end",
    "named_folder",
    "packaged_folder",
    "save_front_end",
    "save_spectral",
    "small_front_end",
]

general_front_end = small_front_end


def save_front_end(module: RobustFrontEnd, sizes: dict[str, int], training: dict[str, Any], folder: Path) -> None:
    module.training_runs = [training]
    module.save(folder)


def save_spectral(
    module: SpectralFrontEnd, architecture: dict[str, Any], training: list[dict[str, Any]], folder: Path
) -> None:
    module.training_runs = training
    module.save(folder)
