"""An experiment's ``report.html``."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from torch_robust._utils.pictures import as_png, spectrograms
from torch_robust.data.corpora import Utterance
from torch_robust.data.read_speech import RATE
from torch_robust.evaluation.conditions import Condition
from torch_robust.evaluation.errors import word_errors
from torch_robust.evaluation.markup import data_url, players, write_html
from torch_robust.experiments.config import method_summaries
from torch_robust.experiments.scoring import sample, tables
from torch_robust.experiments.scoring.decoding import Rows
from torch_robust.experiments.scoring.examples import Example
from torch_robust.experiments.scoring.report import accuracy_figure
from torch_robust.experiments.scoring.summary import Results


def _picture(figure: Figure) -> str:
    return data_url("image/png", as_png(figure))


def _shown(example: Example, results: Results, sample_rate: int) -> dict[str, object]:
    said = example.utterance.words
    rows = [["said", " ".join(said), ""]]
    for name, words in example.hypotheses.items():
        rows.append([results.methods[name].label(name), " ".join(words), str(sum(word_errors(said, words)))])
    condition = example.condition
    place = "as recorded" if condition.snr is None else f"in {condition.noise} noise at {condition.snr:g} dB"
    return {
        "table": tables.Table(f"{example.utterance.id}, {place}", ["", "words", "errors"], rows),
        "picture": _picture(spectrograms(example.panels, example.seconds)),
        "panels": list(example.panels),
        "sounds": players(example.sounds, sample_rate),
    }


def write_page(
    path: Path,
    results: Results,
    baseline: str,
    utterances: Sequence[Utterance],
    conditions: Sequence[Condition],
    rows: Rows,
    examples: Sequence[Example],
    sample_rate: int,
) -> None:
    methods = {}
    for name, method in results.methods.items():
        by_noise = [tables.noise_by_snr(results, name, conditions)] if results.sets else []
        methods[method.label(name)] = [*by_noise, tables.confusions(results, name, utterances, rows)]
    noises: dict[str, dict[str, None]] = {key: {} for key in results.sets}
    for condition in conditions[1:]:
        noises[condition.set][condition.noise] = None
    sentence = None
    if results.name == "demo":
        sample.write_sample(path.parent)
        sentence = players(sample.before_and_after(), RATE)
    write_html(
        path,
        Path(__file__).with_suffix(".html"),
        results=results,
        verdict=tables.verdict(results, baseline),
        sentence=sentence,
        summaries={name: line for name, line in method_summaries().items() if name in results.methods},
        noises=noises,
        summary=tables.summary_tables(results),
        accuracy=_picture(accuracy_figure(results)),
        methods=methods,
        examples=[_shown(example, results, sample_rate) for example in examples],
    )
