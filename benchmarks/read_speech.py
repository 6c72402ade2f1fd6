"""WER on read sentences behind each denoiser: close to the microphone, in rooms, and in quiet.

    python benchmarks/read_speech.py

docs/front-ends.md says what to install. Our front ends run as shipped, or as NAME@DRY. Each peer gets the value of
``dry`` that suits the recogniser best on dev data. Results are kept by content, so a stopped run resumes.
"""

import argparse
import functools
from pathlib import Path

import numpy as np
import torch
from peers import PEERS
from recognizers import RECOGNIZERS, Recognizer
from speech_sets import SETS, TEST_ONLY
from wer import errors, summary, wer

from torch_robust._utils.files import write_json
from torch_robust.data import Utterance

SYSTEMS = "none", "RNNoise", "GTCRN", "UL-UNAS", "DeepFilterNet3", "general", "live-v2", "general-v2"
REFERENCES = "none", "RNNoise", "GTCRN", "UL-UNAS", "DeepFilterNet3"
DRIES = 0.0, 0.1, 0.2, 0.3, 0.4, 0.5
POOLED = "moonshine", "whisper-base", "wav2vec2"


@functools.cache
def utterances_of(label: str, split: str, stride: int) -> list[Utterance]:
    return SETS[label](split, stride)


def counts_of(recognizer: Recognizer, system: str, label: str, options: argparse.Namespace) -> np.ndarray:
    cache = options.output / "cache"
    name, _, given = system.partition("@")
    dry = float(given) if given else None
    if name in PEERS and dry is None:
        dev = utterances_of("rooms" if label == "rooms" else "close", "dev", options.tuning_stride)
        tried = {share: wer(errors(recognizer, dev, name, share, cache))[0] for share in options.dry}
        dry = min(tried, key=tried.get)
        print(f"{name} takes dry {dry} for {label}; its WERs on dev are {tried}", flush=True)
    return errors(recognizer, utterances_of(label, options.split, options.stride), name, dry, cache)


def main(options: argparse.Namespace) -> None:
    torch.set_num_threads(1)
    labels = [label for label in options.sets if options.split == "test" or label not in TEST_ONLY]
    counts: dict = {}
    results: dict = {}

    def report(name: str, label: str) -> None:
        results.setdefault(name, {})[label] = table = summary(counts[name, label], REFERENCES)
        print(f"{name}, {label}", *table.items(), sep="\n  ", flush=True)
        write_json(options.output / f"{options.split}.json", results)

    for name in options.recognizers:
        recognizer = RECOGNIZERS[name]()
        for label in labels:
            counts[name, label] = {system: counts_of(recognizer, system, label, options) for system in options.only}
            report(name, label)
    for label in labels if set(POOLED) <= set(options.recognizers) else ():
        counts["pooled", label] = {
            system: sum(counts[name, label][system] for name in POOLED) for system in options.only
        }
        report("pooled", label)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", default=SYSTEMS, help="none, peers, packaged models or model folders")
    parser.add_argument("--split", choices=("dev", "test"), default="test", help="choose between models on dev")
    parser.add_argument("--recognizers", nargs="+", default=["moonshine"], choices=RECOGNIZERS)
    parser.add_argument("--sets", nargs="+", default=SETS, choices=SETS)
    parser.add_argument("--stride", type=int, default=1, help="score only every so many sentences")
    parser.add_argument("--tuning-stride", type=int, default=1, help="likewise, where a peer chooses its dry")
    parser.add_argument("--dry", nargs="+", type=float, default=DRIES, help="the values that each peer may choose from")
    parser.add_argument("--output", type=Path, default=Path("outputs/read_speech"))
    main(parser.parse_args())
