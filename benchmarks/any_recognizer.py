"""Word errors of PocketSphinx on AN4, behind each denoiser.

    python benchmarks/any_recognizer.py

Needs the ``peers`` extra. Each peer's ``dry`` is chosen on dev speakers in training noise;
our front ends run as shipped. The test noises, set B, take turns over the utterances.
"""

import argparse
from pathlib import Path

import torch
from peers import PEERS, RATE
from recognizers import PocketSphinx
from speech_sets import in_noise
from wer import errors, summary

from torch_robust._utils.files import write_json
from torch_robust.data import an4
from torch_robust.data.corpora import words_of
from torch_robust.data.noises import load_noises
from torch_robust.frontends.loading import PRETRAINED_NAMES

SHARES = 0.0, 0.1, 0.25


def main(names: list[str], split: str, folder: Path) -> None:
    torch.set_num_threads(1)
    corpus = an4(RATE)
    cache = folder / "cache"
    recognizer = PocketSphinx(set(words_of(corpus.train + corpus.dev + corpus.test)))
    dev = in_noise(corpus.dev[::2], load_noises(["noise:train", "noise:extra"], RATE, "test"), [7.5])

    def best_share(name: str) -> float:
        return min(SHARES, key=lambda share: errors(recognizer, dev, name, share, cache)[:, 0].sum())

    shares = {name: best_share(name) if name in PEERS else None for name in names}
    results: dict = {"shares": shares}
    if split == "dev":
        print(summary({name: errors(recognizer, dev, name, shares[name], cache) for name in names}, ["small"]))
        return
    for snr in (None, 10, 5):
        utterances = in_noise(corpus.test, load_noises(["noise:test-b"], RATE, "test"), [snr])
        counts = {name: errors(recognizer, utterances, name, shares[name], cache) for name in names}
        label = "clean" if snr is None else f"{snr} dB"
        results[label] = summary(counts, ["small"])
        print(label, *results[label].items(), sep="\n  ", flush=True)
    write_json(folder / "word_error_rates.json", results)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", default=["none", *PEERS, *PRETRAINED_NAMES])
    parser.add_argument("--split", choices=("dev", "test"), default="test")
    parser.add_argument("--output", type=Path, default=Path("outputs/any_recognizer"))
    arguments = parser.parse_args()
    main(arguments.only, arguments.split, arguments.output)
