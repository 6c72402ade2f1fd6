"""The stored-model format: a folder with ``model.json`` and one safetensors file. Never a pickle."""

import functools
import hashlib
import importlib
import json
import re
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor, nn

from torch_robust._utils.files import atomic, write_json

FORMAT_VERSION = 2
DESCRIPTION = "model.json"
RECOGNITION_KIND = "recognition model"
_WEIGHTS = re.compile(r"weights-[0-9a-f]{16}\.safetensors")


def _weights_name(content: bytes) -> str:
    return f"weights-{hashlib.sha256(content).hexdigest()[:16]}.safetensors"


@functools.cache
def public_modules(packages: tuple[str, ...]) -> dict[str, type[nn.Module]]:
    """A closed list of the classes that a stored model may name. They go by their bare names, so they may move."""
    classes = {}
    for package in packages:
        module = importlib.import_module(f"torch_robust.{package}")
        for name in module.__all__:
            value = getattr(module, name)
            if isinstance(value, type) and issubclass(value, nn.Module):
                classes[name] = value
    return classes


def _require_replaceable(folder: Path, kind: str) -> None:
    """A front end may replace a front end. Another program's ``model.json``, or a whole experiment, must stay."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, but a model is stored as a folder; choose another name")
    if (folder / DESCRIPTION).exists():
        held = str(read_description(folder).get("kind"))
        if held != kind and not (held.endswith("front end") and kind.endswith("front end")):
            raise ValueError(f"{folder} holds a {held}, which a {kind} must not replace; choose another folder")


def write_model(folder: Path, kind: str, description: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Weights are named by their content and the description is replaced last, so a reader never sees a mix."""
    _require_replaceable(folder, kind)
    if broken := [name for name, tensor in tensors.items() if not tensor.isfinite().all()]:
        raise ValueError(f"{broken[0]} holds NaN or infinity, so nothing was written to {folder}")
    content = safetensors.torch.save(
        {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    )
    name = _weights_name(content)
    with atomic(folder / name) as temporary:
        temporary.write_bytes(content)
    write_json(folder / DESCRIPTION, {"format_version": FORMAT_VERSION, "kind": kind, "weights": name, **description})
    for old in folder.iterdir():
        if _WEIGHTS.fullmatch(old.name) and old.name != name:
            old.unlink()


def model_folder(folder: Path) -> Path:
    """``folder`` itself, or the model inside it if it is the output folder of a run."""
    inside = (folder / "model" / DESCRIPTION).is_file() and not (folder / DESCRIPTION).exists()
    return folder / "model" if inside else folder


def read_description(folder: Path) -> dict[str, Any]:
    path = folder / DESCRIPTION
    if not path.is_file():
        raise FileNotFoundError(f"{folder} is not a stored model: it has no {DESCRIPTION}")
    try:
        description = json.loads(path.read_bytes())
        version = description["format_version"]
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise ValueError(f"{path} is damaged ({type(error).__name__}: {error})") from None
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path} has format version {version!r} and this release reads up to {FORMAT_VERSION}; upgrade torch_robust"
        )
    return description


def read_model(folder: Path, kind: str) -> tuple[dict[str, Any], dict[str, Tensor]]:
    description = read_description(folder)
    if description.get("kind") != kind:
        raise ValueError(f"{folder} holds a {description.get('kind')}, not a {kind}")
    if "weights" not in description:
        raise ValueError(f"{folder / DESCRIPTION} is damaged: it lacks 'weights'")
    name = description["weights"]
    if not _WEIGHTS.fullmatch(str(name)) or not (folder / name).is_file():
        raise FileNotFoundError(f"{folder} lacks its weights file {name!r}; copy the whole folder")
    content = (folder / name).read_bytes()
    if _weights_name(content) != name:
        raise ValueError(f"{folder / name} is damaged: its checksum differs from its name; copy it again")
    return description, safetensors.torch.load(content)


def with_prefix(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {f"{prefix}/{name}": tensor for name, tensor in tensors.items()}


def under_prefix(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {
        name.removeprefix(f"{prefix}/"): tensor for name, tensor in tensors.items() if name.startswith(f"{prefix}/")
    }


def load_weights(module: nn.Module, tensors: dict[str, Tensor], folder: Path) -> None:
    try:
        module.load_state_dict(tensors)
    except RuntimeError as error:
        raise ValueError(
            f"the weights in {folder} do not fit its description: {' '.join(str(error).split())}"
        ) from None
