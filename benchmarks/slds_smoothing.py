"""What Expectation Correction adds to the AR-SLDS's reconstruction, on a fifth of the dev takes in white noise.

    python evaluate.py experiment=digits_slds && python benchmarks/slds_smoothing.py

A segment's state counts as right if the SAR-HMM gives it to the clean speech, under the same word.
"""

import argparse
from pathlib import Path

import torch
from torch import Tensor

from torch_robust.data import Utterance, isolated_digits
from torch_robust.data.noises import load_noises
from torch_robust.evaluation.conditions import Condition
from torch_robust.experiments.model import Model
from torch_robust.switching import ARSLDS

RATE = 8000


def measures(scorer: ARSLDS, take: Utterance) -> Tensor:
    """The rise in SNR and the percentage of right states, without the correction and with it."""
    plain = scorer.reconstruct(take.waveform[None])
    corrected = scorer.smooth(take.waveform[None])
    truth = scorer.model(take.paired[None]).state_probs[:, :, int(plain.word)].argmax(-1)

    def measure(waveform: Tensor, states: Tensor) -> Tensor:
        rise = (take.waveform - take.paired).var() / (waveform - take.paired).var()
        return torch.stack([10 * rise.log10(), 100 * (states == truth).float().mean()])

    return torch.stack(
        [measure(plain.waveform, plain.states), measure(corrected.waveform, corrected.state_probs.argmax(-1))]
    )


@torch.no_grad()
def main(folder: Path, snrs: list[float]) -> None:
    (scorer,) = Model.load(folder).system("ar_slds").models
    takes = isolated_digits(RATE).dev[::5]
    white = load_noises(["white"], RATE, "train")["white"]
    for snr in snrs:
        found = torch.stack([measures(scorer, take) for take in Condition("", "white", snr, white).mixed(takes, RATE)])
        for column, title in enumerate(("rise in SNR, dB", "right states, %")):
            plain, corrected = found[..., column].T
            margin = 1.96 * (corrected - plain).std() / len(takes) ** 0.5
            figures = f"{plain.mean():.2f} without, {corrected.mean():.2f} with; the difference to within {margin:.2f}"
            print(f"{snr:g} dB, {title}: {figures}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--model", type=Path, default=Path("outputs/digits_slds"))
    parser.add_argument("--snrs", type=float, nargs="+", default=[10, 0])
    arguments = parser.parse_args()
    main(arguments.model, arguments.snrs)
