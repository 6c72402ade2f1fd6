"""One table over the jobs of a sweep."""

import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch_robust._utils.console import say
from torch_robust._utils.files import write_json
from torch_robust.evaluation.experiment.summary import ExperimentResults
from torch_robust.evaluation.experiment.tables import set_headings
from torch_robust.evaluation.intervals import Interval
from torch_robust.evaluation.markup import Table, print_tables, write_csv


def note_job(notes: Path, folder: Path, job: int, overrides: Sequence[str], results: ExperimentResults) -> None:
    """``folder`` is that of the whole sweep."""
    rates = []
    for name, method in results.methods.items():
        for key, heading in set_headings(results).items():
            rates.append([method.label(name), heading, *dataclasses.astuple(method.wer[key]), results.unit])
    write_json(notes / f"{job:09}.json", {"folder": str(folder), "job": job, "overrides": overrides, "rates": rates})


def conclude_sweep(notes: Path) -> None:
    """Print the WERs of the jobs that ended well, and write them to ``results.csv``."""
    if not (jobs := [json.loads(path.read_bytes()) for path in sorted(notes.glob("*.json"))]):
        return
    shared = set.intersection(*(set(job["overrides"]) for job in jobs))
    rows: list[list[Any]] = []
    for job in jobs:
        swept = " ".join(override for override in job["overrides"] if override not in shared)
        rows += [[job["job"], swept, *rate] for rate in job["rates"]]
    path = Path(jobs[0]["folder"]) / "results.csv"
    write_csv(path, ["job", "overrides", "method", "set", "wer", "wer_low", "wer_high", "unit"], rows)

    cells: dict[tuple[str, ...], dict[str, str]] = {}
    for number, swept, method, heading, *rate, unit in rows:
        cells.setdefault((str(number), swept, method), {})[heading] = f"{Interval(*rate)}{' CER' * (unit != 'word')}"
    sets = list(dict.fromkeys(row[3] for row in rows))
    shown = [[*key, *(dict.fromkeys(sets, "") | rates).values()] for key, rates in cells.items()]
    print_tables([Table("WER (%) of all jobs", ["job", "overrides", "method", *sets], shown, 3)])
    say(f"This table is in {path}")
