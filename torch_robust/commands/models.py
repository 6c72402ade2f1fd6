"""The front end that a command's arguments name."""

from pathlib import Path

from torch_robust._utils import storage
from torch_robust.frontends.base import FrontEnd, load_front_end
from torch_robust.frontends.loading import RECOMMENDED, named_folder, packaged_folder


def chosen_front_end(model: str | Path | None, sample_rate: int, method: str | None = None) -> FrontEnd:
    """A packaged or saved front end, a ``method`` that an experiment fitted or, with no ``model``, the recommended."""
    folder = packaged_folder(RECOMMENDED, sample_rate) if model is None else named_folder(model, sample_rate)
    if storage.read_description(folder).get("kind") == storage.RECOGNITION_KIND:
        from torch_robust.experiments.model import Model  # It brings in Hydra and every method.

        return Model.load(folder).as_front_end(method)
    if method is not None:
        raise ValueError("--method picks among the methods of an experiment; give that run's folder as --model")
    return load_front_end(folder, sample_rate)
