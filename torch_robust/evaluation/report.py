"""A grid's results as tables, as files, and as a page with utterances to read and hear."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torch_robust._utils.files import write_json
from torch_robust.evaluation.intervals import summed
from torch_robust.evaluation.markup import Table, players, write_csv, write_html
from torch_robust.evaluation.results import Results, Scores
from torch_robust.evaluation.systems import Setting
from torch_robust.evaluation.text import rate_name
from torch_robust.recognition.pretrained.windows import RATE

_EXAMPLES = 3
_LONGEST_TEXT = 600  # About what the 30 s of an example hold.


def _by_noise(results: Results) -> Table:
    rows: dict[tuple[str, str], list[str]] = {}
    for row in sorted(results.rows, key=lambda row: row["snr"]):
        rows.setdefault((row["noise"], str(Setting(row["front_end"], row["dry"]))), []).append(f"{row['wer']:.1f}")
    headings = ["noise", "front end", *results.words_by_snr]
    return Table(f"{rate_name(results.unit)} by noise", headings, [[*key, *cells] for key, cells in rows.items()], 2)


def tables(results: Results) -> list[Table]:
    overall = []
    by_snr = [[f"(number of {results.unit}s)", *(f"{count:,}" for count in results.words_by_snr.values())]]
    for result in results.systems:
        name = str(Setting(result.front_end, result.dry))
        change = "" if result is results.systems[0] else f"{result.change:+}"
        counts = result.substitutions, result.deletions, result.insertions
        overall.append([name, f"{result.wer:.1f}", change, *map(str, counts)])
        by_snr.append([name, *(f"{wer:.1f}" for wer in result.wer_by_snr.values())])
    rate = rate_name(results.unit)
    headings = ["front end", rate, "change", "subst.", "del.", "ins."]
    found = [Table(f"{results.recognizer}: {rate} in percent", headings, overall)]
    if results.words_by_snr:
        snr = "estimated SNR" if results.snr_is_estimated else "SNR"
        found.append(Table(f"{rate} by {snr}", ["front end", *results.words_by_snr], by_snr))
    if len({row["noise"] for row in results.rows}) > 1:
        found.append(_by_noise(results))
    return found


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}…"


def _example(scores: Scores, errors: np.ndarray, index: int, place: int, column: int) -> tuple[Table, dict[str, str]]:
    grid = scores.grid
    entry = grid.entries[index]
    condition = grid.conditions[place]
    _, snr, texts = scores.decoded[index]
    rows = [["reference", _shortened(" ".join(entry.words)), ""]]
    sounds = {}
    for side, own in {"unprocessed": 0, "cleaned": column}.items():
        rows.append([side, _shortened(texts[place, own, scores.index]), str(errors[index, place, own])])
        sounds[side] = grid.head(index, condition, grid.systems[own])
    where = f"in {condition.set} at {condition.snr:g} dB" if grid.adds_noise else f"at about {snr:.0f} dB"
    return Table(f"{entry.id}, {where}", ["", "words", "errors"], rows, 2), players(sounds, RATE)


def _examples(scores: Scores) -> dict[str, list[tuple[Table, dict[str, str]]]]:
    """The utterances that the best front end most helps and most hurts, each in the condition where it does."""
    if len(scores.grid.systems) == 1:
        return {}
    errors = summed(scores.kinds.sum(3), scores.scorer.utterances)  # (utterances, conditions, systems)
    column = 1 + int(errors[..., 1:].sum((0, 1)).argmin())
    gains = errors[..., 0] - errors[..., column]
    examples = {}
    for title, amounts in {"Most helped": gains, "Most hurt": -gains}.items():
        most = amounts.max(1)
        chosen = [index for index in np.argsort(-most, kind="stable")[:_EXAMPLES] if most[index] > 0]
        shown = [_example(scores, errors, index, int(amounts[index].argmax()), column) for index in chosen]
        examples[f"{title} by {scores.grid.systems[column]}"] = shown
    return examples


def write_files(folder: Path, scores: Sequence[Scores], results: Sequence[Results], rows: list[dict[str, Any]]) -> None:
    sections = [(own, tables(own), _examples(scored)) for own, scored in zip(results, scores, strict=True)]
    write_html(folder / "report.html", "comparison.html", sections=sections)
    write_csv(folder / "results.csv", rows[0], (row.values() for row in rows))
    verdicts = [dataclasses.asdict(own.verdict) for own in results]
    write_json(folder / "results.json", dataclasses.asdict(results[0]) | {"rows": rows, "verdicts": verdicts})
