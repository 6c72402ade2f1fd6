"""``experiment=librispeech_wav2vec2`` with settings tuned for sentences, and DeepFilterNet3 as a further method.

    python benchmarks/papers_on_sentences.py recognizer.pretrained.dtype=bfloat16

The arguments are Hydra overrides. The peer's share of input mixed back is chosen on the same dev data as the others'.
"""

import dataclasses
import sys

import torch
from peers import deepfilternet3

from torch_robust._utils.padding import pad
from torch_robust.experiments import run
from torch_robust.experiments.config import compose
from torch_robust.experiments.feeding.batches import Batch
from torch_robust.experiments.systems import System

# The best on dev data in the searches "sentences_..." of tuning.yaml. The methods' own files are tuned for digits.
TUNED = [
    "method.spectral_subtraction.cleaner.oversubtraction=1.0",
    "method.spectral_subtraction.cleaner.floor=0.02",
    "method.algonquin.cleaner.cleaner.likelihood.exponent=1",
    "method.envem.cleaner.layer.temperature=5",
    "method.envem.cleaner.layer.likelihood.exponent=1",
    "noise_estimator.share=0.15",
]


class DeepFilterNet3(System):
    gives_waveform = True

    def enhance(self, batch: Batch) -> torch.Tensor:
        rate = batch.front_end.sample_rate
        cleaned = [torch.from_numpy(deepfilternet3(item.waveform.numpy(), rate)) for item in batch.utterances]
        return pad(cleaned)[0].to(batch.front_end.window.device)


if __name__ == "__main__":
    config = compose(["experiment=librispeech_wav2vec2", *TUNED, *sys.argv[1:]])
    peer = next(iter(config.method.values())) | {"system": {"_target_": "__main__.DeepFilterNet3"}}
    run.evaluate(dataclasses.replace(config, method=config.method | {"deepfilternet3": peer}))
