"""The folders of the packaged front ends, and of those that were saved."""

import itertools
from pathlib import Path

import safetensors.torch
from torch import Tensor

from torch_robust._utils import storage

PRETRAINED_FOLDER = Path(__file__).parents[1] / "assets" / "pretrained"
PRETRAINED_NAMES = "small", "general", "live", "general-v2", "live-v2"
PRETRAINED_RATES = 8000, 16000
RECOMMENDED = "general-v2"
RECOMMENDED_LIVE = "live-v2"


def packaged_folder(name: str, sample_rate: int) -> Path:
    return PRETRAINED_FOLDER / (str(int(sample_rate)) if name == "small" else name)


def packaged_name_of(weights: dict[str, Tensor]) -> str | None:
    """The packaged model whose ``state_dict`` has these keys and shapes, if any."""
    for name, rate in itertools.product(PRETRAINED_NAMES, PRETRAINED_RATES):
        folder = packaged_folder(name, rate)
        own = safetensors.torch.load_file(folder / storage.read_description(folder)["weights"])
        if own.keys() == weights.keys() and all(own[key].shape == weights[key].shape for key in own):
            return name
    return None


def named_folder(name_or_folder: str | Path, sample_rate: int) -> Path:
    """The folder that a user means. A model of their own wins over a packaged one of the same name."""
    own = storage.model_folder(Path(name_or_folder))
    if str(name_or_folder) in PRETRAINED_NAMES and not (own / storage.DESCRIPTION).exists():
        return packaged_folder(str(name_or_folder), sample_rate)
    if own.is_file():
        raise ValueError(f"{own} is a file, but a stored model is a folder; write one with front_end.save(folder)")
    if not own.is_dir():
        raise FileNotFoundError(f"{own} is not a stored model, nor one of the packaged {', '.join(PRETRAINED_NAMES)}")
    return own
