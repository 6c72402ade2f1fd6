"""Results as JSON, tables, a plot and per-utterance hypotheses."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from rich import box
from rich.console import Console
from rich.table import Table

from torch_robust._utils.files import atomic, write_json
from torch_robust._utils.pictures import save_figure
from torch_robust.data.corpora import Utterance
from torch_robust.experiments.config import Config
from torch_robust.experiments.feeding.conditions import CLEAN, Condition
from torch_robust.experiments.model import Model
from torch_robust.experiments.scoring.decoding import Decoded
from torch_robust.experiments.scoring.errors import Interval, relative_cut, word_errors
from torch_robust.experiments.systems.base import System

Rows = Sequence[Mapping[str, Decoded]]


def _averaged(snrs: Sequence[float]) -> list[float]:
    """Means cover 20 to 0 dB, or all SNRs if none lies in that range."""
    return [snr for snr in snrs if 0 <= snr <= 20] or list(snrs)


def _groups(conditions: Sequence[Condition]) -> dict[str, list[int]]:
    """Conditions that are averaged: "clean", and for each set "A", "A/babble" and "A/10 dB"."""
    headline = _averaged([condition.snr for condition in conditions if condition.snr is not None])
    groups: dict[str, list[int]] = {CLEAN: [0]}
    for index, condition in enumerate(conditions[1:], 1):
        means = [condition.set, f"{condition.set}/{condition.noise}"] if condition.snr in headline else []
        for key in (*means, f"{condition.set}/{condition.snr:g} dB"):
            groups.setdefault(key, []).append(index)
    return groups


def summarize(
    config: Config, model: Model, systems: Mapping[str, System], utterances: Sequence[Utterance],
    conditions: Sequence[Condition], rows: Rows,
) -> Config:  # fmt: skip
    words, groups = np.array([len(utterance.words) for utterance in utterances]), _groups(conditions)
    methods, totals = {}, {}
    for name, system in systems.items():
        errors = np.array(
            [[word_errors(u.words, h) for u, h in zip(utterances, row[name].hypotheses, strict=True)] for row in rows]
        )
        totals[name] = {key: errors[members].sum((0, 2)) for key, members in groups.items()}
        methods[name] = {
            "oracle": system.oracle,
            "dev_accuracy": model.methods[name].dev_accuracy,
            "insertion_penalty": None if system.words is None else float(system.words.insertion_penalty),
            "times_real_time": sum(row[name].audio_seconds for row in rows) / sum(row[name].seconds for row in rows),
            "accuracy": {
                key: relative_cut(totals[name][key], words * len(members))._asdict() for key, members in groups.items()
            },
            "conditions": {
                condition.name: {"accuracy": 100 * (1 - float(counts.sum() / words.sum()))}
                | dict(zip(("substitutions", "deletions", "insertions"), counts.sum(0).tolist(), strict=True))
                for condition, counts in zip(conditions, errors, strict=True)
            },
        }
    comparisons = [
        {
            "method": name,
            "baseline": baseline,
            "set": key,
            "fewer_errors": relative_cut(totals[name][key], totals[baseline][key])._asdict(),
        }
        for name, baseline in config["comparisons"]
        if name in totals and baseline in totals
        for key in config["sets"]
    ]
    header = {key: config[key] for key in ("name", "split", "seed", "sets", "snrs")} | {"note": config["data"]["note"]}
    return header | {
        "utterances": len(utterances),
        "words": int(words.sum()),
        "methods": methods,
        "comparisons": comparisons,
    }


def _label(name: str, method: Config) -> str:
    return f"{name} (oracle)" if method["oracle"] else name


def _table(title: str, headings: Sequence[str], rows: Sequence[Sequence[str]]) -> Table:
    table = Table(title=title, title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False, min_width=len(title))
    for index, heading in enumerate(headings):
        table.add_column(heading, justify="right" if index else "left", no_wrap=True)
    for row in rows:
        table.add_row(*row)
    return table


def print_results(results: Config, conditions: Sequence[Condition], summary_only: bool) -> None:
    tables, snrs = [], [f"{snr:g}" for snr in results["snrs"]]
    averaged = _averaged(results["snrs"])
    high, low = max(averaged), min(averaged)
    span = f"{high:g} dB" if high == low else f"{high:g} to {low:g} dB"
    noises = dict.fromkeys(f"{condition.set}/{condition.noise}" for condition in conditions[1:])
    for name, method in ({} if summary_only or not noises else results["methods"]).items():
        accuracy, rows = method["accuracy"], []
        for key in results["sets"]:
            for noise in (noise for noise in noises if noise.startswith(f"{key}/")):
                cells = [f"{method['conditions'][f'{noise}/{snr}']['accuracy']:.1f}" for snr in snrs]
                rows.append([noise, *cells, str(Interval(**accuracy[noise]))])
            rows.append(
                [
                    f"{key} mean",
                    *(f"{accuracy[f'{key}/{snr} dB']['value']:.1f}" for snr in snrs),
                    str(Interval(**accuracy[key])),
                ]
            )
        tables.append(
            _table(
                f"{_label(name, method)}: word accuracy (%)",
                ["noise", *(f"{snr} dB" for snr in snrs), span if len(snrs) > 1 else "with interval"],
                rows,
            )
        )
    keys = [CLEAN, *results["sets"]]
    rows = [
        [
            _label(name, method),
            *(str(Interval(**method["accuracy"][key])) for key in keys),
            f"{method['times_real_time']:.0f}",
        ]
        for name, method in results["methods"].items()
    ]
    headings = ["method", CLEAN, *(f"{key}, {span}" for key in results["sets"]), "speed (x real time)"]
    tables.append(_table("Word accuracy (%), with 95% intervals", headings, rows))
    if rows := [
        [c["method"], c["baseline"], c["set"], str(Interval(**c["fewer_errors"]))] for c in results["comparisons"]
    ]:
        tables.append(_table("Comparisons", ["method", "baseline", "set", "fewer errors (%)"], rows))
    console = Console(markup=False, highlight=False, width=240)  # Never shorten a figure to fit.
    console.print(*tables, results["note"])


def plot_results(results: Config, path: Path) -> None:
    sets = results["sets"] or [CLEAN]
    figure = Figure(figsize=(2.5 + 3.6 * len(sets), max(4, 0.23 * len(results["methods"]))), layout="constrained")
    snrs = sorted(results["snrs"], reverse=True) if results["sets"] else []
    for axes, key in zip(figure.subplots(1, len(sets), sharey=True, squeeze=False)[0], sets, strict=True):
        for index, (name, method) in enumerate(results["methods"].items()):
            values = [method["accuracy"][group]["value"] for group in (CLEAN, *(f"{key}/{snr:g} dB" for snr in snrs))]
            axes.plot(
                values,
                "--" if method["oracle"] else "-",
                marker="os^v"[index // 10 % 4],
                markersize=4,
                label=_label(name, method),
            )
        axes.set_xticks(range(len(snrs) + 1), [CLEAN, *(f"{snr:g}" for snr in snrs)])
        axes.set(title=f"{results['name']}, set {key}", xlabel="SNR (dB)", ylim=(0, 101))
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("word accuracy (%)")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    save_figure(figure, path)


def as_text(cell: str) -> str:
    """A leading apostrophe keeps a spreadsheet from reading a cell as a formula, number or truth value."""
    start = cell.lstrip()[:1]
    return f"'{cell}" if start and (start in "=+-@.'" or start.isdigit() or cell.lower() in ("true", "false")) else cell


def write_results(
    folder: Path,
    results: Config,
    utterances: Sequence[Utterance],
    conditions: Sequence[Condition],
    rows: Rows,
) -> None:
    with (
        atomic(folder / "hypotheses.csv") as temporary,
        temporary.open("w", newline="", encoding="utf-8-sig") as file,
    ):
        table = csv.writer(file)
        table.writerow(["method", "condition", "utterance", "reference", "hypothesis", "errors"])
        for name in results["methods"]:
            for condition, row in zip(conditions, rows, strict=True):
                for utterance, words in zip(utterances, row[name].hypotheses, strict=True):
                    cells = name, condition.name, utterance.id, " ".join(utterance.words), " ".join(words)
                    table.writerow([*map(as_text, cells), sum(word_errors(utterance.words, words))])
    plot_results(results, folder / "accuracy.png")
    write_json(folder / "results.json", results)
