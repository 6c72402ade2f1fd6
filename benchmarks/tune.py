"""Coordinate search over a method's settings, on dev speech in training noise.

    python benchmarks/tune.py algonquin cmn            the searches of these names in tuning.yaml

Each trial also gets its own best insertion penalty. A change must gain 0.15 points to be kept.
"""

import argparse
import math
from pathlib import Path

import torch
from omegaconf import OmegaConf

from torch_robust.experiments import methods as training
from torch_robust.experiments.config import compose
from torch_robust.experiments.loading import front_end_of, load_corpus, material_of
from torch_robust.experiments.model import Model
from torch_robust.experiments.schema import Config
from torch_robust.experiments.systems.base import System
from torch_robust.training.fitter import Fitter

MARGIN = 0.15
_prepared: dict[str, tuple[Fitter, Model]] = {}


def configured(method: str, overrides: list[str]) -> Config:
    return compose(["experiment=digits", "data.tuning_repeats=2", f"method={method}", *overrides])


@torch.no_grad()
def trained(method: str, overrides: list[str]) -> tuple[System, Fitter, float]:
    """The system with its best penalty, its data, and its dev accuracy."""
    config = configured(method, overrides)
    key = repr((config.data, config.front_end))
    if key not in _prepared:
        corpus = load_corpus(config)
        model = Model(front_end_of(config), training.vocabulary_of(corpus))
        _prepared[key] = Fitter(material_of(corpus, model.front_end, config), config.output_dir), model
    fitter, model = _prepared[key]
    system = training.build_systems(config, model)[method]
    system.learn(fitter, method)
    return system, fitter, system.eval().tune(fitter.tuning, config.penalties)


def search(name: str, grid: dict) -> None:
    """Try values in order, from the shipped ones. Keys that start with a dot lie inside the method's own config."""
    method = grid.pop("method", name)
    fixed = grid.pop("with", [])
    chosen = {}
    tried = []

    def score(settings: dict) -> float:
        overrides = [f"++{f'method.{method}' if key[0] == '.' else ''}{key}={value}" for key, value in settings.items()]
        config = configured(method, [*fixed, *overrides])
        if config in tried:
            return -math.inf
        tried.append(config)
        system, _, accuracy = trained(method, [*fixed, *overrides])
        penalty = 0.0 if system.words is None else float(system.words.insertion_penalty)
        print(f"{name} {accuracy:.2f} penalty {penalty:g} {list(settings.items())[-1:]}", flush=True)
        return accuracy

    best = score(chosen)
    for key, values in grid.items():
        for value in values:
            if (accuracy := score(chosen | {key: value})) > best + MARGIN:
                best = accuracy
                chosen[key] = value
    print(f"{name} BEST {best:.2f} {chosen}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", help="default: all")
    parser.add_argument("--grids", type=Path, default=Path(__file__).with_name("tuning.yaml"))
    arguments = parser.parse_args()
    grids = OmegaConf.to_container(OmegaConf.load(arguments.grids))
    for name in arguments.names or grids:
        search(name, grids[name])
