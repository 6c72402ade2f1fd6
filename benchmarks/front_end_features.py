"""The packaged front ends' log mel features: their error, their variance, and a clean-trained recogniser behind them.

    python evaluate.py experiment=digits method=cmn && python benchmarks/front_end_features.py

The recogniser's insertion penalty is tuned on dev data for each front end.
"""

import argparse
import itertools
from pathlib import Path

import torch
from peers import RATE, front_end
from speech_sets import close

from torch_robust.data import Utterance
from torch_robust.evaluation.experiment.decoding import decode
from torch_robust.evaluation.experiment.summary import Summary
from torch_robust.experiments.config import compose
from torch_robust.experiments.loading import conditions_of, load_corpus, material_of
from torch_robust.experiments.model import Model
from torch_robust.experiments.systems import FrontEndSystem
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
    systems = {name: FrontEndSystem(model.system("cmn").recognizer, rate, front_end=name) for name in names}
    for name, system in systems.items():
        print(f"{name}: WER {100 - system.tune(tuning, config.penalties):.1f} on dev digits", flush=True)
    if split == "dev":
        return
    methods = {name: system.transcribe for name, system in systems.items()}
    summary = Summary(decode(methods, model.front_end, corpus.test, conditions_of(config)), counts_characters=False)
    for name, key in itertools.product(names, config.sets):
        wer = summary.method(name, False, None, None).wer[key]
        fewer = summary.comparison(name, names[0], key).fewer_errors
        print(f"{name}, set {key}: WER {wer}; {fewer}% fewer errors than {names[0]}")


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
