"""The files that an experiment's evaluation writes: its results, every hypothesis, its plots and its page."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from torch_robust._utils.files import write_json
from torch_robust._utils.pictures import as_png, save_figure, verbatim
from torch_robust.evaluation.conditions import CLEAN
from torch_robust.evaluation.errors import mistakes
from torch_robust.evaluation.experiment import sample, tables
from torch_robust.evaluation.experiment.decoding import Decodings
from torch_robust.evaluation.experiment.summary import ExperimentResults
from torch_robust.evaluation.markup import data_url, players, write_csv, write_html
from torch_robust.evaluation.text import rate_name
from torch_robust.recognition.pretrained.windows import RATE


def _curves(results: ExperimentResults, as_accuracy: bool = False) -> Figure:
    sets = results.sets or [CLEAN]
    snrs = sorted(results.snrs, reverse=True) if results.sets else []
    figure = Figure(figsize=(2.5 + 3.6 * len(sets), max(4, 0.23 * len(results.methods))), layout="constrained")
    for axes, key in zip(figure.subplots(1, len(sets), sharey=True, squeeze=False)[0], sets, strict=True):
        groups = [CLEAN] + [f"{key}/{snr:g} dB" for snr in snrs]
        for index, method in enumerate(results.methods.values()):
            values = [(method.accuracy if as_accuracy else method.wer)[group].value for group in groups]
            marker = "os^v"[index // 10 % 4]  # Colours repeat after ten lines.
            axes.plot(values, "--" if method.oracle else "-", marker=marker, markersize=4)
        axes.set_xticks(range(len(groups)), [CLEAN] + [f"{snr:g}" for snr in snrs])
        axes.set(title=verbatim(f"{results.name}, set {key}"), xlabel="SNR (dB)")
        axes.grid(alpha=0.3)
    label = f"{results.unit} accuracy" if as_accuracy else rate_name(results.unit)
    figure.axes[0].set(ylabel=f"{label} (%)", ylim=(0, 101 if as_accuracy else None))
    labels = [verbatim(method.label(name)) for name, method in results.methods.items()]
    figure.legend(figure.axes[0].lines, labels, loc="outside right center", frameon=False)
    return figure


def _hypotheses(results: ExperimentResults, decodings: Decodings) -> Iterator[list[object]]:
    for name in results.methods:
        for place, hypotheses in decodings.passes(name):
            for utterance, words in zip(decodings.utterances, hypotheses, strict=True):
                texts = " ".join(utterance.words), " ".join(words)
                errors = len(mistakes(utterance.words, words))
                yield [name, decodings.conditions[place].name, utterance.id, *texts, errors]


def write_results(folder: Path, results: ExperimentResults, decodings: Decodings) -> None:
    headings = "method", "condition", "utterance", "reference", "hypothesis", "errors"
    write_csv(folder / "hypotheses.csv", headings, _hypotheses(results, decodings), "utf-8-sig")
    save_figure(_curves(results), folder / "wer.png")
    save_figure(_curves(results, as_accuracy=True), folder / "accuracy.png")  # As the papers plot it.
    write_json(folder / "results.json", dataclasses.asdict(results))


def write_page(
    path: Path,
    results: ExperimentResults,
    baseline: str,
    decodings: Decodings,
    examples: Sequence[Mapping[str, object]],
    summaries: Mapping[str, str],
) -> None:
    """``summaries`` has a line on each method that is known."""
    methods = {}
    for name, method in results.methods.items():
        by_noise = [tables.noise_by_snr(results, name, decodings)] if results.sets else []
        methods[method.label(name)] = [*by_noise, tables.confusions(results, name, decodings)]
    sentence = None
    if results.name == "demo":
        sample.write_sample(path.parent)
        sentence = players(sample.before_and_after(), RATE)
    write_html(
        path,
        "experiment.html",
        results=results,
        rate=rate_name(results.unit),
        verdict=tables.verdict(results, baseline),
        sentence=sentence,
        summaries={name: line for name, line in summaries.items() if name in results.methods},
        noises={key: decodings.noises(key) for key in results.sets},
        summary=tables.summary_tables(results),
        curves=data_url("image/png", as_png(_curves(results))),
        methods=methods,
        examples=examples,
    )
