"""Results as tables in the terminal."""

from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Table

from torch_robust.experiments.feeding.conditions import CLEAN, Condition
from torch_robust.experiments.scoring.summary import Results, averaged


def _table(title: str, headings: Sequence[str], rows: Sequence[Sequence[str]]) -> Table:
    table = Table(title=title, title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False, min_width=len(title))
    for index, heading in enumerate(headings):
        table.add_column(heading, justify="right" if index else "left", no_wrap=True)
    for row in rows:
        table.add_row(*row)
    return table


def _span(results: Results) -> str:
    high = max(averaged(results.snrs))
    low = min(averaged(results.snrs))
    return f"{high:g} dB" if high == low else f"{high:g} to {low:g} dB"


def _noise_by_snr(results: Results, name: str, conditions: Sequence[Condition]) -> Table:
    method = results.methods[name]
    snrs = [f"{snr:g}" for snr in results.snrs]
    rows = []
    for key in results.sets:
        for noise in dict.fromkeys(f"{key}/{condition.noise}" for condition in conditions if condition.set == key):
            cells = [f"{method.conditions[f'{noise}/{snr}'].accuracy:.1f}" for snr in snrs]
            rows.append([noise, *cells, str(method.accuracy[noise])])
        cells = [f"{method.accuracy[f'{key}/{snr} dB'].value:.1f}" for snr in snrs]
        rows.append([f"{key} mean", *cells, str(method.accuracy[key])])
    last = _span(results) if len(snrs) > 1 else "with interval"
    return _table(f"{method.label(name)}: word accuracy (%)", ["noise", *(f"{snr} dB" for snr in snrs), last], rows)


def _summary(results: Results) -> Table:
    rows = []
    for name, method in results.methods.items():
        cells = [str(method.accuracy[key]) for key in (CLEAN, *results.sets)]
        rows.append([method.label(name), *cells, f"{method.times_real_time:.0f}"])
    sets = [f"{key}, {_span(results)}" for key in results.sets]
    return _table("Word accuracy (%), with 95% intervals", ["method", CLEAN, *sets, "speed (x real time)"], rows)


def print_results(results: Results, conditions: Sequence[Condition], summary_only: bool) -> None:
    tables = []
    if results.sets and not summary_only:
        tables += [_noise_by_snr(results, name, conditions) for name in results.methods]
    tables.append(_summary(results))
    if results.comparisons:
        rows = [[pair.method, pair.baseline, pair.set, str(pair.fewer_errors)] for pair in results.comparisons]
        tables.append(_table("Comparisons", ["method", "baseline", "set", "fewer errors (%)"], rows))
    console = Console(markup=False, highlight=False, width=240)  # Never shorten a figure to fit.
    console.print(*tables, results.note)
