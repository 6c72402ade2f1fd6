"""The papers' cleaners before wav2vec 2.0 on read sentences, beside the packaged model and DeepFilterNet3.

    python benchmarks/papers_on_sentences.py

It trains ``experiment=librispeech_wav2vec2`` with settings tuned for sentences, and scores a third of the close
sentences of read_speech.py. The arguments are Hydra overrides. A stopped run resumes.
"""

import argparse
import functools
import sys

import numpy as np
import read_speech
import torch
from peers import PEERS

from torch_robust import MelFrontEnd
from torch_robust.data import Utterance
from torch_robust.data.batches import Batch
from torch_robust.experiments import methods
from torch_robust.experiments.config import compose
from torch_robust.experiments.loading import load_corpus
from torch_robust.experiments.systems import System

# The best on dev data in the searches "sentences_..." of tuning.yaml. The methods' own files are tuned for digits.
TUNED = [
    "method=[spectral_subtraction,algonquin,envem,cluster,ssm]",
    "method.spectral_subtraction.cleaner.oversubtraction=1.0",
    "method.spectral_subtraction.cleaner.floor=0.02",
    "method.algonquin.cleaner.cleaner.likelihood.exponent=1",
    "method.envem.cleaner.layer.temperature=5",
    "method.envem.cleaner.layer.likelihood.exponent=1",
    "noise_estimator.share=0.15",
]


def cleaned(system: System, front_end: MelFrontEnd, samples: np.ndarray, rate: int) -> np.ndarray:
    utterance = Utterance("", torch.from_numpy(samples), (), "")
    return system.enhance(Batch([utterance], front_end))[0].numpy()


def main(overrides: list[str]) -> None:
    config = compose(["experiment=librispeech_wav2vec2", *TUNED, *overrides])
    model, systems = methods.train(config, load_corpus(config))
    for name, system in systems.items():
        PEERS[name] = functools.partial(cleaned, system.system, model.front_end)
    tuned = [f"{name}@{float(system.dry):.2f}" for name, system in systems.items()]
    options = argparse.Namespace(
        only=["none", *tuned, "general-v2", "DeepFilterNet3"],
        recognizers=["wav2vec2"],
        sets=["close"],
        split="test",
        stride=3,
        tuning_stride=3,
        dry=config.recognizer.pretrained["dry"],
        output=config.output_dir,
    )
    read_speech.main(options)


if __name__ == "__main__":
    main(sys.argv[1:])
