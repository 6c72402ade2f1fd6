"""What an experiment asks of a GPU from corpus to model, by stage and by line. It needs no GPU.

    python -m benchmarks.fitting_counts experiment=digits method.combined.second.trainer.steps=10

Operations are counted as in ``launches.py``. A wait is a value or a shape that the host needs from the device, and a
copy goes from the host to the device. Host seconds are the CPU time outside the device's operations, with the call of
each: no GPU can make the run shorter than that. Batches are those of a large GPU.
"""

import argparse
import collections
import dataclasses
import sys
import tempfile
from pathlib import Path
from unittest import mock

import torch_robust
from benchmarks.imitation import DEVICE, Imitation, imitating
from torch_robust.data import batches
from torch_robust.experiments import methods
from torch_robust.experiments.config import compose
from torch_robust.experiments.loading import load_corpus

PACKAGE = f"{Path(torch_robust.__file__).parent}/"
COLUMNS = "operations", "waits", "copies", "seconds"
# An operation belongs to the innermost of these functions and files that it runs in.
STAGES = {
    "load_corpus": "Corpus",
    "load_noises": "Noise",
    "Material.simulator": "Noise",
    "Material.clean": "Clean features",
    "noisy_copies": "Mixing",
    "tuning_set": "Mixing",
    "train_recognizer": "Viterbi training",
    "GaussianMixture.initialize": "EM",
    "GaussianMixture.fit": "EM",
    "CleanSpeech.fit": "Other fitting",
    "Fitter.fit_once": "Other fitting",
    "Fitter.alignments": "Other fitting",
    "training/loop.py": "Gradient steps",
    "dev_accuracies": "Dev decoding",
}


def place() -> tuple[str, str]:
    """The stage, and the innermost line of the package that is no general helper."""
    line = ""
    frame = sys._getframe()
    while frame := frame.f_back:
        path = frame.f_code.co_filename
        if not line and path.startswith(PACKAGE) and "/_utils/" not in path and "/runtime/" not in path:
            line = f"{path.removeprefix(PACKAGE)}:{frame.f_lineno}"
        if stage := STAGES.get(frame.f_code.co_qualname) or STAGES.get(path.removeprefix(PACKAGE)):
            return stage, line
    return "Building and storing", line


def summed(imitation: Imitation, part: int) -> dict[str, collections.Counter[str]]:
    sums: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for key, counts in imitation.counts.items():
        sums[key[part]].update(counts)
    return sums


def print_table(title: str, rows: dict[str, collections.Counter[str]]) -> None:
    print(f"\n| {title} | Operations | Waits | Copies | Host seconds |\n|---|---|---|---|---|")
    for name, counts in rows.items():
        print("| {} | {:,} | {:,} | {:,} | {:.1f} |".format(name, *(counts[column] for column in COLUMNS)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("overrides", nargs="*", help="as for torch-robust train")
    parser.add_argument("--lines", type=int, default=8, help="how many of the worst to list for each count")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        config = compose([f"output_dir={folder}", *arguments.overrides, "device=cpu"])
        config = dataclasses.replace(config, device=str(DEVICE))
        largest = batches._SECONDS_PER_GIGABYTE * batches._MOST_GIGABYTES
        with mock.patch.object(batches, "_CPU_SECONDS", largest), imitating(place) as imitation:
            methods.train(config, load_corpus(config))
    print_table("Stage", summed(imitation, 0) | {"All": imitation.total()})
    lines = summed(imitation, 1)
    for column in COLUMNS:
        worst = sorted(lines, key=lambda line: -lines[line][column])[: arguments.lines]
        print_table(f"Most {column}", {line: lines[line] for line in worst})


if __name__ == "__main__":
    main()
