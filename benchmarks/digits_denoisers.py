"""A waveform denoiser in front of the clean-trained digit recognisers, against model-domain VTS.

    python evaluate.py experiment=digits && python benchmarks/digits_denoisers.py

The denoiser gets whichever of the model's recognisers, ``dry`` and insertion
penalty suit it best on dev data. Each test string is mixed at 20 to 0 dB with one of a set's four noises.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from peers import PEERS, denoise

from torch_robust.data import Utterance
from torch_robust.data.batches import Batches
from torch_robust.evaluation.errors import word_errors
from torch_robust.evaluation.intervals import error_rate
from torch_robust.experiments.config import compose
from torch_robust.experiments.loading import conditions_of, load_corpus, material_of
from torch_robust.experiments.model import Model
from torch_robust.experiments.systems import CleanedSystem, System
from torch_robust.training.noisy_sets import tuning_set


@torch.no_grad()
def main(name: str, model_dir: Path, cache: Path) -> None:
    config = compose(["experiment=digits", "data.tuning_repeats=1", "sets=[A,B]", "snrs=[20,15,10,5,0]"])
    model = Model.load(model_dir)
    corpus = load_corpus(config)
    rate = model.front_end.sample_rate

    def cleaned(utterances: list[Utterance], dry: float) -> Batches:
        waveforms = (torch.from_numpy(denoise(name, item.waveform.numpy(), rate, dry, cache)) for item in utterances)
        renewed = [item._replace(waveform=new) for item, new in zip(utterances, waveforms, strict=True)]
        return Batches(renewed, model.front_end)

    def errors(system: System, batches: Batches) -> list[int]:
        pairs = zip(batches.utterances, system.transcribe(batches), strict=True)
        return [sum(word_errors(item.words, found)) for item, found in pairs]

    dev = list(tuning_set(material_of(corpus, model.front_end, config)).utterances)
    trials = []
    for dry in (0.0, 0.05, 0.1, 0.2):
        tuning = cleaned(dev, dry)
        for method in ("cmn", "algonquin", "model_vts"):
            stored = model.system(method)
            system = CleanedSystem(stored.scorer.recognizer if method == "model_vts" else stored.recognizer)
            accuracy = system.tune(tuning, config.penalties)
            trials.append((accuracy, dry, system))
            print(f"dev WER {100 - accuracy:.1f} with dry={dry} and the recogniser of {method}", flush=True)
    _, dry, theirs = max(trials, key=lambda trial: trial[0])
    ours = model.system("model_vts")

    words = np.array([len(item.words) for item in corpus.test])
    for key in config.sets:
        conditions = [condition for condition in conditions_of(config) if condition.set == key]
        counts = np.zeros((2, len(words)))
        for step in range(5):
            noisy = [
                conditions[(index + step) % 4 * 5 + step].apply(item, rate) for index, item in enumerate(corpus.test)
            ]
            counts += [errors(theirs, cleaned(noisy, dry)), errors(ours, Batches(noisy, model.front_end))]
        rates = [error_rate(row, 5 * words) for row in counts]
        print(
            f"set {key}: WER of {name} {rates[0]}, of model_vts {rates[1]}, "
            f"fewer errors {error_rate(counts[1], counts[0]).complement()}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--denoiser", default="DeepFilterNet3", choices=PEERS)
    parser.add_argument("--model", type=Path, default=Path("outputs/digits"))
    parser.add_argument("--cache", type=Path, default=Path("outputs/denoised"))
    arguments = parser.parse_args()
    main(arguments.denoiser, arguments.model, arguments.cache)
