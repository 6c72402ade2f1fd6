"""What limits the AR-SLDS in white noise, and how much it cleans the waveform, on half of the dev takes.

python evaluate.py experiment=digits_slds && python benchmarks/slds_limits.py
"""

import argparse
from pathlib import Path

import torch

from torch_robust.data import isolated_digits
from torch_robust.data.noises import load_noises
from torch_robust.experiments.feeding.batches import Batch, Batches
from torch_robust.experiments.feeding.conditions import Condition
from torch_robust.experiments.model import Model
from torch_robust.switching import ARSLDS, NoiseProcess

RATE = 8000


def true_noise(batch: Batch) -> NoiseProcess:
    variances = torch.stack([(item.waveform - item.paired).square().mean() for item in batch.utterances])
    return NoiseProcess(torch.zeros(len(variances), 1), variances)


def accuracy(scorer: ARSLDS, batches: Batches, vocabulary: list[str], oracle: bool) -> float:
    def right(batch: Batch) -> list[bool]:
        best = scorer(*batch.waveforms, true_noise(batch) if oracle else None).log_likelihood.argmax(1)
        return [(vocabulary[word],) == item.words for word, item in zip(best, batch.utterances, strict=True)]

    return 100 * sum(batches.map(right)) / len(batches.utterances)


def gain_db(scorer: ARSLDS, batches: Batches) -> float:
    """The mean rise in SNR."""

    def gains(batch: Batch) -> list[float]:
        cleaned = scorer.reconstruct(*batch.waveforms).waveform
        return [
            10 * float(((item.waveform - item.paired).var() / (new[: len(item.paired)] - item.paired).var()).log10())
            for item, new in zip(batch.utterances, cleaned, strict=True)
        ]

    return sum(batches.map(gains)) / len(batches.utterances)


@torch.no_grad()
def main(folder: Path, snrs: list[float]) -> None:
    model = Model.load(folder)
    takes = isolated_digits(RATE).dev[::2]
    shipped = model.system("ar_slds").models[0]
    white = load_noises(["white"], RATE, "train")["white"]
    one_step = ARSLDS(shipped.model, noise_grid=shipped.noise_grid, gain_iterations=1)
    trials = {"shipped": (shipped, False), "true noise variance": (shipped, True), "one gain step": (one_step, False)}
    for snr in snrs:
        batches = Batches([Condition("", "white", snr, white).apply(take, RATE) for take in takes], model.front_end)
        for name, (scorer, oracle) in trials.items():
            print(f"{snr:g} dB, {name}: {accuracy(scorer, batches, model.vocabulary, oracle):.1f}%", flush=True)
        print(f"{snr:g} dB: the waveform gains {gain_db(shipped, batches):.1f} dB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--model", type=Path, default=Path("outputs/digits_slds"))
    parser.add_argument("--snrs", type=float, nargs="+", default=[10, 0])
    arguments = parser.parse_args()
    main(arguments.model, arguments.snrs)
