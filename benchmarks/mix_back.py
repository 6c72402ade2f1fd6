"""Ways to set the share of input mixed back, scored by Moonshine on dev data.

    python benchmarks/mix_back.py general

A share is fixed, or follows the SNR that the front end's own output implies, over a file or a stretch.
"""

import argparse
import functools
from pathlib import Path

import numpy as np
import torch
from peers import RATE, denoise
from recognizers import Moonshine
from scipy.ndimage import uniform_filter1d
from speech_sets import close
from wer import errors, wer

from torch_robust.data import Utterance

SNR_RANGE = -5, 15


def fixed(share: float, noisy: np.ndarray, cleaned: np.ndarray) -> float:
    return share


def by_file(shares: tuple[float, float], noisy: np.ndarray, cleaned: np.ndarray) -> float:
    """From the first of ``shares`` to the second as the SNR goes through its range."""
    return np.interp(10 * np.log10(cleaned.var() / (noisy - cleaned).var()), SNR_RANGE, shares)


def by_stretch(
    seconds: float, snrs: tuple[float, float], shares: tuple[float, float], noisy: np.ndarray, cleaned: np.ndarray
) -> np.ndarray:
    powers = uniform_filter1d(np.square([cleaned, noisy - cleaned], dtype=float), round(seconds * RATE))
    speech, noise = powers.clip(1e-12)
    return np.interp(10 * np.log10(speech / noise), snrs, shares)


RULES = {f"fixed {share}": functools.partial(fixed, share) for share in (0.0, 0.1, 0.2, 0.3)} | {
    "by file, rising": functools.partial(by_file, (0.1, 0.5)),
    "by stretch, falling": functools.partial(by_stretch, 2.0, SNR_RANGE, (0.4, 0.1)),
    "less in pauses": functools.partial(by_stretch, 0.3, (-25, -10), (0.0, 0.2)),
}


def main(name: str, rules: list[str], cache: Path) -> None:
    torch.set_num_threads(1)
    recognizer = Moonshine()
    dev = close("dev")
    outputs = [denoise(name, utterance.waveform.numpy(), RATE, 0.0, cache) for utterance in dev]

    def mixed(rule: str, utterance: Utterance, cleaned: np.ndarray) -> Utterance:
        noisy = utterance.waveform.numpy()
        share = RULES[rule](noisy, cleaned)
        return utterance._replace(waveform=torch.from_numpy(cleaned + share * (noisy - cleaned)).float())

    for rule in rules:
        mixtures = [mixed(rule, utterance, cleaned) for utterance, cleaned in zip(dev, outputs, strict=True)]
        print(f"{rule}: {wer(errors(recognizer, mixtures, 'none', None, cache))}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model", help="a packaged model or a model folder")
    parser.add_argument("--rules", nargs="+", default=RULES, choices=RULES)
    parser.add_argument("--output", type=Path, default=Path("outputs/read_speech"))
    arguments = parser.parse_args()
    main(arguments.model, arguments.rules, arguments.output / "cache")
