"""Results as tables, and those in the terminal."""

import collections
import itertools
from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Table as RichTable

from torch_robust._utils.text import printable
from torch_robust.data.corpora import Utterance
from torch_robust.evaluation.conditions import CLEAN, Condition
from torch_robust.evaluation.errors import mistakes
from torch_robust.evaluation.markup import Table
from torch_robust.experiments.scoring.decoding import Rows
from torch_robust.experiments.scoring.summary import Results, averaged

_CONFUSIONS = 10


def _span(results: Results) -> str:
    high = max(averaged(results.snrs))
    low = min(averaged(results.snrs))
    return f"{high:g} dB" if high == low else f"{high:g} to {low:g} dB"


def noise_by_snr(results: Results, name: str, conditions: Sequence[Condition]) -> Table:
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
    return Table(f"{method.label(name)}: word accuracy (%)", ["noise", *(f"{snr} dB" for snr in snrs), last], rows)


def confusions(results: Results, name: str, utterances: Sequence[Utterance], rows: Rows) -> Table:
    counts: collections.Counter[tuple[str, str]] = collections.Counter()
    for row in rows:
        for utterance, words in zip(itertools.cycle(utterances), row[name].hypotheses):
            counts.update(mistakes(utterance.words, words))
    cells = []
    for (said, recognised), count in counts.most_common(_CONFUSIONS):
        share = f"{100 * count / counts.total():.1f}"
        cells.append([said or "(inserted)", recognised or "(deleted)", str(count), share])
    title = f"{results.methods[name].label(name)}: commonest errors, in all conditions"
    return Table(title, ["said", "recognised", "times", "share of errors (%)"], cells)


def _set_headings(results: Results) -> list[str]:
    return [CLEAN] + [f"{key}, {_span(results)}" for key in results.sets]


def _accuracies(results: Results) -> Table:
    rows = []
    for name, method in results.methods.items():
        cells = [str(method.accuracy[key]) for key in (CLEAN, *results.sets)]
        rows.append([method.label(name), *cells, f"{method.times_real_time:.0f}"])
    headings = ["method", *_set_headings(results), "speed (x real time)"]
    return Table("Word accuracy (%), with 95% intervals", headings, rows)


def _character_errors(results: Results) -> Table:
    rows = []
    for name, method in results.methods.items():
        if (rates := method.character_errors) is not None:
            rows.append([method.label(name), *(str(rates[key]) for key in (CLEAN, *results.sets))])
    return Table("Character errors (%), with 95% intervals", ["method", *_set_headings(results)], rows)


def _comparisons(results: Results) -> Table:
    headings = ["method", "baseline", "set", "fewer errors (%)"]
    if any(pair.fewer_character_errors for pair in results.comparisons):
        headings.append("fewer character errors (%)")
    rows = []
    for pair in results.comparisons:
        cuts = filter(None, (pair.fewer_errors, pair.fewer_character_errors))
        rows.append([pair.method, pair.baseline, pair.set, *map(str, cuts)])
    return Table("Comparisons", headings, rows)


def verdict(results: Results, baseline: str) -> str:
    """One sentence on the method that was best on dev data, so that the test set has no part in the choice."""
    key = results.sets[0] if results.sets else CLEAN
    place = f"in set {key} at {_span(results)} SNR" if results.sets else "on the recordings as they are"
    usable = [name for name, method in results.methods.items() if not method.oracle] or list(results.methods)
    best = max(usable, key=lambda name: results.methods[name].dev_accuracy)

    def rate(name: str) -> str:
        return f"{results.methods[name].accuracy[key].complement().value:.1f}%"

    label = results.methods[best].label(best)
    figure = f"has a WER of {rate(best)} {place}"
    if best == baseline:
        ending = "." if len(usable) == 1 else ", and no other method beat it on dev data."
        return f"{label} {figure}{ending}"
    against = f"against {rate(baseline)} for {results.methods[baseline].label(baseline)}"
    text = f"{label}, the best on dev data, {figure}, {against}."
    for pair in results.comparisons:
        is_shown = (pair.method, pair.baseline, pair.set) == (best, baseline, key)
        if is_shown and pair.fewer_errors.low <= 0 <= pair.fewer_errors.high:
            return f"{text} That difference could be chance."
    return text


def summary_tables(results: Results) -> list[Table]:
    return [table for table in (_accuracies(results), _character_errors(results), _comparisons(results)) if table.rows]


def _for_terminal(table: Table) -> RichTable:
    title, headings, rows = table
    shown = RichTable(
        title=printable(title), title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False, min_width=len(title)
    )
    for index, heading in enumerate(headings):
        shown.add_column(printable(heading), justify="right" if index else "left", no_wrap=True)
    for row in rows:
        shown.add_row(*map(printable, row))
    return shown


def print_tables(tables: Sequence[Table], *notes: str) -> None:
    console = Console(markup=False, highlight=False, emoji=False, width=240)  # Never shorten a figure to fit.
    console.print(*map(_for_terminal, tables), *notes)


def print_results(results: Results, conditions: Sequence[Condition], summary_only: bool) -> None:
    tables = []
    if results.sets and not summary_only:
        tables += [noise_by_snr(results, name, conditions) for name in results.methods]
    print_tables(tables + summary_tables(results), results.note)
