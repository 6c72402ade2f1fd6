"""The ``compare`` command."""

import itertools
from pathlib import Path
from typing import Any

from torch_robust._utils import processes
from torch_robust._utils.console import say
from torch_robust._utils.devices import choose_device
from torch_robust._utils.text import printable
from torch_robust.commands.models import chosen_front_end
from torch_robust.evaluation.comparing import conclude
from torch_robust.evaluation.grid import Grid
from torch_robust.evaluation.markup import print_tables
from torch_robust.evaluation.report import tables


def compare_front_ends(output: Path, device: str, **options: Any) -> int:
    """Write the report and the results, print the verdicts, and return the exit status. ``options`` are the grid's."""
    device = choose_device(device)
    with processes.reserving(output):
        grid = Grid(**options, device=device, load=chosen_front_end)
        say(f"Utterances: {len(grid.entries):,}. Combinations of recogniser, front end and noise: {grid.cells:,}")
        decoded = processes.unshard(grid.decode(processes.shard(range(len(grid.entries))), output))
        if processes.rank() == 0:
            _, results = conclude(grid, decoded, output)
            note = "dry is the fraction of the input that is added to the cleaned audio."
            print_tables(list(itertools.chain(*map(tables, results))), note)
            say(f"Open {output / 'report.html'} in a browser for examples")
            for own in results:
                print(printable(f"{own.recognizer}: " * (len(results) > 1) + own.verdict.text))
    return 0
