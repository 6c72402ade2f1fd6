"""The ``compare`` command."""

import itertools
from collections.abc import Sequence
from pathlib import Path

from torch_robust._utils import processes
from torch_robust._utils.console import say
from torch_robust._utils.devices import choose_device
from torch_robust._utils.text import printable
from torch_robust.commands.models import chosen_front_end
from torch_robust.evaluation.comparing import conclude
from torch_robust.evaluation.grid import Grid
from torch_robust.evaluation.markup import print_tables
from torch_robust.evaluation.report import tables


def compare_front_ends(
    manifest: Path,
    recognizers: Sequence[str],
    output: Path,
    front_ends: Sequence[str] | None,
    dries: Sequence[float],
    noises: Sequence[str],
    snrs: Sequence[float],
    language: str | None,
    batch_size: int | None,
    skip_pauses: bool,
    device: str,
) -> int:
    """Write the report and the results, print the verdicts, and return the exit status."""
    device = choose_device(device)
    with processes.reserving(output):
        settings = language, batch_size, skip_pauses, device, chosen_front_end
        grid = Grid(manifest, recognizers, front_ends, dries, noises, snrs, *settings)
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
