"""Opening the packaged front ends, and those that were saved."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from torch_robust._utils import checks, storage
from torch_robust.features.mel import MelFrontEnd
from torch_robust.frontends import robust, spectral
from torch_robust.frontends.base import FrontEnd, dry_share, preset_at
from torch_robust.frontends.describing import rebuilt

PRETRAINED_FOLDER = Path(__file__).parents[1] / "assets" / "pretrained"
PRETRAINED_NAMES = "small", "general", "live", "general-v2", "live-v2"
PRETRAINED_RATES = spectral.FEATURE_RATES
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


def _robust_from(description: dict[str, Any], sample_rate: int | None) -> FrontEnd:
    front_end = MelFrontEnd(**description["front_end"])
    if description["format_version"] == 1:
        module = robust.small_front_end(front_end, **description["sizes"])
        module.training_runs = [description.get("training", {})]
        return module
    parts = rebuilt(description["cleaner"]), rebuilt(description["noise_estimator"])
    return _with_settings(robust.RobustFrontEnd(front_end, *parts), description)


def _spectral_from(description: dict[str, Any], sample_rate: int | None) -> FrontEnd:
    rate = sample_rate or description["front_ends"][0]["sample_rate"]
    settings = min(description["front_ends"], key=lambda settings: abs(settings["sample_rate"] - rate))
    module = spectral.SpectralFrontEnd(MelFrontEnd(**settings), **description["architecture"])
    return _with_settings(module, description)


def _with_settings(module: FrontEnd, description: dict[str, Any]) -> FrontEnd:
    module.dry = dry_share(module, description["dry"])
    module.training_runs = list(description.get("training", ()))
    preset = description.get("preset")
    if preset is not None and preset["sample_rate"] == module.sample_rate:
        module.preset = MelFrontEnd(**preset)
    return module


_BUILDERS: dict[str, Callable[[dict[str, Any], int | None], FrontEnd]] = {
    robust.KIND: _robust_from,
    spectral.KIND: _spectral_from,
}


def load_front_end(folder: Path, sample_rate: int | None = 16000) -> FrontEnd:
    """A stored front end, at the nearest rate to ``sample_rate`` that it has or, with None, as it was saved."""
    folder = storage.model_folder(folder)
    kind = str(storage.read_description(folder).get("kind"))
    description, tensors = storage.read_model(folder, kind if kind in _BUILDERS else robust.KIND)
    try:
        with torch.random.fork_rng(devices=[]):  # Loading must not move the caller's random sequence.
            module = _BUILDERS[kind](description, sample_rate)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{folder / storage.DESCRIPTION} is damaged: {cause}") from None
    storage.load_weights(module, tensors, folder)
    return module.requires_grad_(False).eval()


def pretrained(
    sample_rate: int, name: str | None, folder: str | Path | None, preset: str | MelFrontEnd | None
) -> FrontEnd:
    """See ``FrontEnd.pretrained``."""
    if folder is not None and name is not None:
        raise ValueError(f"both name={name!r} and a folder were given; leave one out")
    name = checks.choice("name", RECOMMENDED if name is None else name, PRETRAINED_NAMES)
    if folder is None and sample_rate not in PRETRAINED_RATES:
        raise ValueError(
            f"pretrained front ends exist for 8000 and 16000 Hz, not {sample_rate!r}; call enhance(waveform, "
            "sample_rate=...) on either for a waveform, use LiveFilter for live audio, or resample for features"
        )
    module = load_front_end(packaged_folder(name, sample_rate) if folder is None else Path(folder), sample_rate)
    if module.sample_rate != sample_rate:
        raise ValueError(f"{folder} is for {module.sample_rate} Hz, not {sample_rate}; resample, or pass that rate")
    if preset is not None:
        module.preset = preset_at(sample_rate, preset)
    return module.eval()
