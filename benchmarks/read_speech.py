"""Word errors of Moonshine and PocketSphinx on read sentences, behind each denoiser.

    python benchmarks/read_speech.py

docs/front-ends.md says what to install. Each peer gets the share of input mixed back that suits the recogniser best on
dev speakers in dev noise; our front ends run as shipped. Results are kept by content, so a stopped run resumes.
"""

import argparse
from pathlib import Path

import torch
from hearing import Judge, error_rate, errors, in_noise, summary
from judges import Moonshine, PocketSphinx
from peers import PEERS, RATE

from torch_robust._utils.files import write_json
from torch_robust.data import Utterance, read_speech
from torch_robust.data.noises import load_noises

SYSTEMS = "none", "RNNoise", "GTCRN", "DeepFilterNet3", "small", "live", "general"
REFERENCES = "none", "GTCRN", "DeepFilterNet3"
JUDGES = {"Moonshine": Moonshine, "PocketSphinx": PocketSphinx}
# PocketSphinx is far slower, so it hears less.
SHARES = {"Moonshine": (0.0, 0.1, 0.2, 0.3, 0.4, 0.5), "PocketSphinx": (0.0, 0.1, 0.3)}
DEV_STRIDE = {"Moonshine": 1, "PocketSphinx": 11}
SNRS = 10, 5, 0


def dev_set() -> list[Utterance]:
    """Every dev sentence twice, in different noises."""
    sentences = read_speech.sentences("dev")
    return in_noise(2 * sentences, read_speech.dev_noises(), SNRS)


def test_sets(judge: str) -> dict[str, list[Utterance]]:
    sentences = read_speech.sentences("test")
    unseen = in_noise(sentences, load_noises(["noise:test-b"], RATE, "test"), SNRS)
    if judge == "PocketSphinx":  # Two of five keep every noise and SNR.
        return {"set B": [utterance for index, utterance in enumerate(unseen) if index % 5 in (0, 2)]}
    familiar = in_noise(sentences[::2], load_noises(["noise:test-a"], RATE, "test"), SNRS)
    return {"set B": unseen, "set A": familiar, "clean": sentences[::2]}


def best_share(judge: Judge, dev: list[Utterance], name: str, cache: Path) -> float | None:
    """A peer's share with the fewest errors on ``dev``. The others have only their default, None."""
    tried = {
        share: errors(judge, dev, name, share, cache) for share in (SHARES[judge.name] if name in PEERS else [None])
    }
    for share, counts in tried.items():
        print(f"{judge.name} on dev: {name}, share {share}: {error_rate(counts, dev)}", flush=True)
    return min(tried, key=lambda share: tried[share].sum())


def main(names: list[str], judges: list[str], split: str, folder: Path) -> None:
    torch.set_num_threads(1)
    cache = folder / "cache"
    results: dict = {}
    for judge in (JUDGES[name]() for name in judges):
        dev = dev_set()[:: DEV_STRIDE[judge.name]]
        shares = {name: best_share(judge, dev, name, cache) for name in names}
        results[judge.name] = {"shares": shares}
        for label, utterances in test_sets(judge.name).items() if split == "test" else ():
            counts = {name: errors(judge, utterances, name, shares[name], cache) for name in names}
            results[judge.name][label] = table = summary(counts, utterances, REFERENCES)
            print(f"{judge.name}, {label}", *table.items(), sep="\n  ", flush=True)
    write_json(folder / f"{split}.json", results)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", default=SYSTEMS, help="none, peers, packaged models or model folders")
    parser.add_argument("--split", choices=("dev", "test"), default="test", help="choose between models on dev")
    parser.add_argument("--judges", nargs="+", default=JUDGES, choices=JUDGES)
    parser.add_argument("--output", type=Path, default=Path("outputs/read_speech"))
    arguments = parser.parse_args()
    main(arguments.only, arguments.judges, arguments.split, arguments.output)
