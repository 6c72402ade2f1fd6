"""The results as tables, and as a page with utterances to read and hear."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from torch_robust.commands.compare.results import Results
from torch_robust.commands.compare.systems import System
from torch_robust.evaluation.markup import Table, players, write_html
from torch_robust.evaluation.transcribing import RATE

_LONGEST = 30 * RATE


class Example(NamedTuple):
    table: Table
    sounds: Mapping[str, Tensor]


def tables(results: Results) -> list[Table]:
    overall = []
    by_snr = [["words", *(f"{count:,}" for count in results.words_by_snr.values())]]
    for result in results.systems:
        name = str(System(result.front_end, result.dry))
        change = result.change
        paired = "" if result is results.systems[0] else f"{change.value:+.1f}"
        if paired and results.utterances > 1:  # Resampling one utterance would show a certainty that is not there.
            paired += f" ({change.low:+.1f} to {change.high:+.1f})"
        counts = result.substitutions, result.deletions, result.insertions
        overall.append([name, f"{result.wer:.1f}", paired, *map(str, counts)])
        by_snr.append([name, *(f"{wer:.1f}" for wer in result.wer_by_snr.values())])
    snr = "estimated SNR" if results.snr_is_estimated else "SNR"
    return [
        Table("WER in percent", ["front end", "WER", "change", "subst.", "del.", "ins."], overall),
        Table(f"WER by {snr}", ["front end", *results.words_by_snr], by_snr),
    ]


def _shortened(sounds: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name: sound[:_LONGEST] for name, sound in sounds.items()}


def write_report(path: Path, results: Results, shown: System, examples: Mapping[str, Sequence[Example]]) -> None:
    sections = {}
    for title, members in examples.items():
        clips = [_shortened(example.sounds) for example in members]
        sections[title] = [(example.table, players(own, RATE)) for example, own in zip(members, clips, strict=True)]
    template = Path(__file__).with_suffix(".html")
    write_html(path, template, results=results, tables=tables(results), shown=str(shown), sections=sections)
