"""A waveform denoiser in front of the clean-trained digit recognisers, against model-domain VTS.

    python evaluate.py experiment=digits && python benchmarks/digits_denoisers.py

The denoiser gets whichever of the model's recognisers, share of input mixed back and insertion
penalty suit it best on dev data. Each test string is heard at 20 to 0 dB in one of a set's four noises.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from peers import PEERS, denoise

from torch_robust.data import Utterance
from torch_robust.experiments.config import compose
from torch_robust.experiments.feeding.conditions import Batches, conditions_of
from torch_robust.experiments.feeding.material import Material
from torch_robust.experiments.fitting import methods as training
from torch_robust.experiments.model import Model
from torch_robust.experiments.scoring.errors import relative_cut, word_errors
from torch_robust.experiments.systems import CleanedSystem


@torch.no_grad()
def main(name: str, model_dir: Path, cache: Path) -> None:
    config, model = (
        compose(["experiment=digits", "data.tuning_repeats=1", "sets=[A,B]", "snrs=[20,15,10,5,0]"]),
        Model.load(model_dir),
    )
    corpus, rate, ours = training.load_corpus(config), model.front_end.sample_rate, model.system("model_vts")
    material = Material(corpus, model.front_end, config)

    def cleaned(utterances: list[Utterance], dry: float) -> Batches:
        waveforms = (torch.from_numpy(denoise(name, item.waveform.numpy(), rate, dry, cache)) for item in utterances)
        return Batches(
            [item._replace(waveform=new) for item, new in zip(utterances, waveforms, strict=True)],
            model.front_end,
        )

    dev, trials = list(material.tuning.utterances), []
    for dry in (0.0, 0.05, 0.1, 0.2):
        material.tuning = cleaned(dev, dry)
        for method in ("cmn", "algonquin", "model_vts"):
            system = model.system(method)
            system = CleanedSystem(system.scorer.recognizer if method == "model_vts" else system.recognizer)
            trials.append((training.tune_penalty(system, material, config["penalties"]), dry, method, system))
            print(f"dev {trials[-1][0]:.1f} with dry={dry} and the recogniser of {method}", flush=True)
    _, dry, _, theirs = max(trials, key=lambda trial: trial[0])

    words = np.array([len(item.words) for item in corpus.test])
    for key in config["sets"]:
        conditions, counts = (
            [condition for condition in conditions_of(config) if condition.set == key],
            np.zeros((2, len(words))),
        )
        for step in range(5):
            noisy = [
                conditions[(index + step) % 4 * 5 + step].apply(item, rate) for index, item in enumerate(corpus.test)
            ]
            outputs = theirs.transcribe(cleaned(noisy, dry)), ours.transcribe(Batches(noisy, model.front_end))
            counts += [
                [sum(word_errors(item.words, found)) for item, found in zip(noisy, output, strict=True)]
                for output in outputs
            ]
        accuracies = [relative_cut(row, 5 * words) for row in counts]
        print(
            f"set {key}: {name} {accuracies[0]}, model_vts {accuracies[1]}, "
            f"fewer errors {relative_cut(counts[1], counts[0])}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--denoiser", default="DeepFilterNet3", choices=PEERS)
    parser.add_argument("--model", type=Path, default=Path("outputs/digits"))
    parser.add_argument("--cache", type=Path, default=Path("outputs/denoised"))
    arguments = parser.parse_args()
    main(arguments.denoiser, arguments.model, arguments.cache)
