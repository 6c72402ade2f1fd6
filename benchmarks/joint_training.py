"""WER of Whisper tiny when it is fine-tuned alone, behind a frozen front end, or together with one.

    python benchmarks/joint_training.py [KEY=VALUE ...]

Every row is `torch-robust train experiment=joint` with the same steps and batches, and any KEY=VALUE given here. The
seeds' errors are added up. Models and transcripts are kept, so a stopped run resumes.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from recognizers import Pretrained
from speech_sets import SETS
from wer import errors, summary

from torch_robust._utils.files import write_json
from torch_robust.evaluation.intervals import error_rate
from torch_robust.experiments.config import compose
from torch_robust.experiments.run import train

ROWS = {
    "alone": ["joint.front_end=null"],
    "frozen": ["joint.front_end_rate=0"],
    "together": [],
    "front end": ["joint.tuned=nothing"],
}


def systems(seed: int, options: argparse.Namespace) -> dict[str, tuple[str, str]]:
    """The recogniser and the front end of each row, trained if need be."""
    recipe = compose(["experiment=joint", *options.overrides]).joint
    rows = {"untouched": (recipe.recognizer, "none"), "untouched, cleaned": (recipe.recognizer, recipe.front_end)}
    for row in options.rows:
        folder = options.output / f"{row.replace(' ', '-')}-{seed}"
        if not (folder / ("model/model.json" if row == "front end" else "config.json")).exists():
            train(compose(["experiment=joint", *options.overrides, *ROWS[row], f"seed={seed}", f"output_dir={folder}"]))
        rows[row] = recipe.recognizer if row == "front end" else str(folder), "none" if row == "alone" else str(folder)
        if row == "alone":
            rows["alone, then cleaned"] = str(folder), recipe.front_end
    return rows


def main(options: argparse.Namespace) -> None:
    by_seed = [systems(seed, options) for seed in options.seeds]
    results = {}
    for label in options.sets:
        utterances = SETS[label](options.split, options.stride)
        counts: dict[str, list[np.ndarray]] = {row: [] for row in by_seed[0]}
        for rows in by_seed:
            for row, (recognizer, front_end) in rows.items():
                counts[row].append(
                    errors(Pretrained(recognizer), utterances, front_end, None, options.output / "cache")
                )
        totals = {row: sum(seeds) for row, seeds in counts.items()}
        results[label] = table = summary(totals, ["untouched", "alone", "frozen"])
        for row, seeds in counts.items():
            table[row]["by seed"] = [round(100 * float(each[:, 0].sum() / each[:, 1].sum()), 1) for each in seeds]
            if "alone" in totals:
                share = error_rate(totals[row][:, 0], totals["alone"][:, 0])
                table[row]["fewer errors than alone, %"] = str(share.complement())
        print(label, *table.items(), sep="\n  ", flush=True)
        write_json(options.output / f"{options.split}.json", results)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--rows", nargs="+", default=list(ROWS), choices=ROWS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    parser.add_argument("--split", choices=("dev", "test"), default="test", help="choose settings on dev")
    parser.add_argument("--sets", nargs="+", default=["close", "rooms", "clean"], choices=SETS)
    parser.add_argument("--stride", type=int, default=2, help="score only every so many sentences")
    parser.add_argument("--output", type=Path, default=Path("outputs/joint_training"))
    with torch.no_grad():
        main(parser.parse_args())
