"""Wide-band PESQ and STOI on the 824 test pairs of VoiceBank-DEMAND, with ``dry=0``.

python benchmarks/voicebank.py
"""

import argparse
import functools
from pathlib import Path

import held_out
import numpy as np
import torch
from peers import RATE, denoise, remembered
from pesq import pesq
from pystoi import stoi
from read_speech import REFERENCES, SYSTEMS

from torch_robust._utils.files import write_json
from torch_robust.data import read_audio
from torch_robust.evaluation.intervals import RESAMPLES

MEASURES = "PESQ", "STOI"


def quality(clean: np.ndarray, cleaned: np.ndarray) -> np.ndarray:
    return np.array([pesq(RATE, clean, cleaned, "wb"), stoi(clean, cleaned, RATE)])


def scores(name: str, cache: Path) -> np.ndarray:
    """``(pairs, measures)``."""
    rows = []
    for file in held_out.files("voicebank"):
        if file.parent.name == "noisy":
            clean = read_audio(file.parent.with_name("clean") / file.name, RATE).numpy()
            cleaned = denoise(name, read_audio(file, RATE).numpy(), RATE, 0.0, cache)
            rows.append(remembered(cache, "quality", cleaned, functools.partial(quality, clean, cleaned)))
    return np.array(rows)


def means(values: np.ndarray) -> dict[str, list[float]]:
    """Each measure's mean, then the ends of its 95% interval."""
    picks = np.random.default_rng(0).integers(len(values), size=(RESAMPLES, len(values)))
    table = np.vstack([values.mean(0), np.percentile(values[picks].mean(1), [2.5, 97.5], axis=0)])
    return dict(zip(MEASURES, table.T.round(3).tolist(), strict=True))


def main(names: list[str], folder: Path) -> None:
    torch.set_num_threads(1)
    found = {name: scores(name, folder / "cache") for name in names}
    results = {}
    for name, own in found.items():
        differences = {f"less {other}": means(own - found[other]) for other in REFERENCES if other in found}
        results[name] = means(own) | differences
        print(name, results[name])
    write_json(folder / "voicebank.json", results)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", default=SYSTEMS, help="none, peers, packaged models or model folders")
    parser.add_argument("--output", type=Path, default=Path("outputs/read_speech"))
    arguments = parser.parse_args()
    main(arguments.only, arguments.output)
