"""The packaged front ends' log mel features: their error, their variance, and a clean-trained recogniser behind them.

    python evaluate.py experiment=digits method=cmn && python benchmarks/front_end_features.py

The recogniser's insertion penalty is tuned on dev data for each front end.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from peers import RATE, front_end
from speech_sets import close

from torch_robust.data import Utterance
from torch_robust.data.batches import Batches
from torch_robust.evaluation.errors import relative_cut, word_errors
from torch_robust.experiments.config import compose
from torch_robust.experiments.loading import conditions_of, load_corpus, material_of
from torch_robust.experiments.model import Model
from torch_robust.experiments.systems import FrontEndSystem
from torch_robust.experiments.systems.base import tune_penalty
from torch_robust.frontends.loading import PRETRAINED_NAMES
from torch_robust.training.noisy_sets import tuning_set


def calibration(name: str, utterances: list[Utterance]) -> str:
    module = front_end(name, RATE)
    errors = []
    variances = []
    for utterance in utterances:
        cleaned = module.estimate(utterance.waveform[None])
        errors.append((cleaned.mean - module.front_end(utterance.paired[None]).log_mel).flatten())
        variances.append(cleaned.variance.flatten())
    squared = torch.cat(errors).square()
    variance = torch.cat(variances)
    within = [f"{100 * (squared <= width**2 * variance).float().mean():.0f}" for width in (1, 2)]
    fifths = [f"{squared[part].mean() / variance[part].mean():.2f}" for part in variance.argsort().chunk(5)]
    return (
        f"squared error {squared.mean():.2f}; {' and '.join(within)}% within one and two deviations; "
        f"squared error over variance, from the surest fifth to the least sure: {', '.join(fifths)}"
    )


def digits(names: list[str], split: str, model_dir: Path) -> None:
    config = compose(["experiment=digits", "sets=[A,B]", "snrs=[20,15,10,5,0]"])
    model = Model.load(model_dir)
    rate = model.front_end.sample_rate
    corpus = load_corpus(config)
    tuning = tuning_set(material_of(corpus, model.front_end, config))
    words = np.array([len(item.words) for item in corpus.test])

    def string_errors(system: FrontEndSystem, key: str) -> tuple[np.ndarray, int]:
        conditions = [condition for condition in conditions_of(config) if condition.set == key]
        counts = np.zeros(len(words))
        for condition in conditions:
            noisy = [condition.apply(item, rate) for item in corpus.test]
            heard = system.transcribe(Batches(noisy, model.front_end))
            counts += [sum(word_errors(item.words, found)) for item, found in zip(noisy, heard, strict=True)]
        return counts, len(conditions)

    first: dict[str, np.ndarray] = {}
    for name in names:
        system = FrontEndSystem(model.system("cmn").recognizer, rate, front_end=name)
        print(f"{name}: {tune_penalty(system, tuning, config.penalties):.1f} on dev digits", flush=True)
        for key in config.sets if split == "test" else ():
            counts, repeats = string_errors(system, key)
            fewer = relative_cut(counts, first.setdefault(key, counts))
            print(f"  set {key}: {relative_cut(counts, repeats * words)}; {fewer}% fewer errors than {names[0]}")


@torch.no_grad()
def main(names: list[str], split: str, model_dir: Path) -> None:
    utterances = close(split)[::3]
    for name in names:
        print(f"{name}: {calibration(name, utterances)}", flush=True)
    digits(names, split, model_dir)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", default=PRETRAINED_NAMES, help="packaged models or model folders")
    parser.add_argument("--split", choices=("dev", "test"), default="test")
    parser.add_argument("--model", type=Path, default=Path("outputs/digits"))
    arguments = parser.parse_args()
    main(arguments.only, arguments.split, arguments.model)
