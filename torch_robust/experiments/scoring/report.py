"""The files that an evaluation writes: its results, a plot and every hypothesis."""

import csv
import dataclasses
import itertools
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from torch_robust._utils.files import atomic, write_json
from torch_robust._utils.pictures import save_figure, verbatim
from torch_robust.data.corpora import Utterance
from torch_robust.evaluation.conditions import CLEAN, Condition
from torch_robust.evaluation.errors import word_errors
from torch_robust.experiments.scoring.decoding import Rows
from torch_robust.experiments.scoring.summary import Results


def accuracy_figure(results: Results) -> Figure:
    sets = results.sets or [CLEAN]
    snrs = sorted(results.snrs, reverse=True) if results.sets else []
    figure = Figure(figsize=(2.5 + 3.6 * len(sets), max(4, 0.23 * len(results.methods))), layout="constrained")
    for axes, key in zip(figure.subplots(1, len(sets), sharey=True, squeeze=False)[0], sets, strict=True):
        groups = [CLEAN] + [f"{key}/{snr:g} dB" for snr in snrs]
        for index, method in enumerate(results.methods.values()):
            values = [method.accuracy[group].value for group in groups]
            marker = "os^v"[index // 10 % 4]  # Colours repeat after ten lines.
            axes.plot(values, "--" if method.oracle else "-", marker=marker, markersize=4)
        axes.set_xticks(range(len(groups)), [CLEAN] + [f"{snr:g}" for snr in snrs])
        axes.set(title=verbatim(f"{results.name}, set {key}"), xlabel="SNR (dB)", ylim=(0, 101))
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("word accuracy (%)")
    labels = [verbatim(method.label(name)) for name, method in results.methods.items()]
    figure.legend(figure.axes[0].lines, labels, loc="outside right center", frameon=False)
    return figure


def as_text(cell: str) -> str:
    """A leading apostrophe keeps a spreadsheet from reading a cell as a formula, number or truth value."""
    start = cell.lstrip()[:1]
    misread = start and (start in "=+-@.'" or start.isdigit() or cell.lower() in ("true", "false"))
    return f"'{cell}" if misread else cell


def write_results(
    folder: Path, results: Results, utterances: Sequence[Utterance], conditions: Sequence[Condition], rows: Rows
) -> None:
    with (
        atomic(folder / "hypotheses.csv") as temporary,
        temporary.open("w", newline="", encoding="utf-8-sig", errors="backslashreplace") as file,
    ):
        table = csv.writer(file)
        table.writerow(["method", "condition", "utterance", "reference", "hypothesis", "errors"])
        for name, (condition, row) in itertools.product(results.methods, zip(conditions, rows, strict=True)):
            for utterance, words in zip(itertools.cycle(utterances), row[name].hypotheses):
                cells = name, condition.name, utterance.id, " ".join(utterance.words), " ".join(words)
                errors = sum(word_errors(utterance.words, words))
                table.writerow([as_text(cell) for cell in cells] + [errors])
    save_figure(accuracy_figure(results), folder / "accuracy.png")
    write_json(folder / "results.json", dataclasses.asdict(results))
