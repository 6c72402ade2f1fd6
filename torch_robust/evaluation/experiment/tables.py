"""An experiment's results as tables, and as one sentence."""

import collections
import itertools

from torch_robust.evaluation.conditions import CLEAN
from torch_robust.evaluation.errors import mistakes
from torch_robust.evaluation.experiment.decoding import Decodings
from torch_robust.evaluation.experiment.summary import ExperimentResults, averaged
from torch_robust.evaluation.markup import Table
from torch_robust.evaluation.text import rate_name
from torch_robust.evaluation.verdicts import FAILING_WER

_CONFUSIONS = 10


def _span(results: ExperimentResults) -> str:
    high = max(averaged(results.snrs))
    low = min(averaged(results.snrs))
    return f"{high:g} dB" if high == low else f"{high:g} to {low:g} dB"


def noise_by_snr(results: ExperimentResults, name: str, decodings: Decodings) -> Table:
    method = results.methods[name]
    snrs = [f"{snr:g}" for snr in results.snrs]
    rows = []
    for key in results.sets:
        for noise in (f"{key}/{noise}" for noise in decodings.noises(key)):
            cells = [f"{method.conditions[f'{noise}/{snr}'].wer:.1f}" for snr in snrs]
            rows.append([noise, *cells, str(method.wer[noise])])
        cells = [f"{method.wer[f'{key}/{snr} dB'].value:.1f}" for snr in snrs]
        rows.append([f"{key} mean", *cells, str(method.wer[key])])
    headings = ["noise", *(f"{snr} dB" for snr in snrs), _span(results) if len(snrs) > 1 else "with interval"]
    return Table(f"{method.label(name)}: {rate_name(results.unit)} (%)", headings, rows)


def confusions(results: ExperimentResults, name: str, decodings: Decodings) -> Table:
    counts: collections.Counter[tuple[str, str]] = collections.Counter()
    for _, hypotheses in decodings.passes(name):
        for utterance, words in zip(decodings.utterances, hypotheses, strict=True):
            counts.update(mistake[:2] for mistake in mistakes(utterance.words, words))
    cells = []
    for (said, recognised), count in counts.most_common(_CONFUSIONS):
        share = f"{100 * count / counts.total():.1f}"
        cells.append([said or "(inserted)", recognised or "(deleted)", str(count), share])
    title = f"{results.methods[name].label(name)}: commonest errors, in all conditions"
    return Table(title, ["said", "recognised", "times", "share of errors (%)"], cells, 2)


def set_headings(results: ExperimentResults) -> dict[str, str]:
    """By their keys in ``MethodResult.wer``."""
    return {CLEAN: CLEAN} | {key: f"{key}, {_span(results)}" for key in results.sets}


def summary_tables(results: ExperimentResults) -> list[Table]:
    sets = set_headings(results)
    by_word = []
    by_character = []
    for name, method in results.methods.items():
        by_word.append([method.label(name), *(str(method.wer[key]) for key in sets), f"{method.times_real_time:.0f}"])
        if (rates := method.character_errors) is not None:
            by_character.append([method.label(name), *(str(rates[key]) for key in sets)])
    compared = []
    for pair in results.comparisons:
        cuts = filter(None, (pair.fewer_errors, pair.fewer_character_errors))
        compared.append([pair.method, pair.baseline, pair.set, *map(str, cuts)])
    headings = ["method", *sets.values()]
    cut_headings = ["fewer errors (%)", "fewer character errors (%)"][: 2 if by_character else 1]
    tables = [
        Table(f"{rate_name(results.unit)} (%), with 95% intervals", [*headings, "speed (x real time)"], by_word),
        Table("Character errors (%), with 95% intervals", headings, by_character),
        Table("Comparisons", ["method", "baseline", "set", *cut_headings], compared, 3),
    ]
    return [table for table in tables if table.rows]


def verdict(results: ExperimentResults, baseline: str) -> str:
    """One sentence on the method that was best on dev data, so that the test set has no part in the choice."""
    key = results.sets[0] if results.sets else CLEAN
    place = f"in set {key} at {_span(results)} SNR" if results.sets else "on the recordings as they are"
    methods = results.methods
    rates = itertools.chain.from_iterable(method.wer.values() for method in methods.values())
    if all(rate.value >= FAILING_WER for rate in rates):
        return (
            f"Every method fails on this audio, with a {rate_name(results.unit)} of {FAILING_WER}% or more. "
            "Check the language, and that the transcripts are those of this audio."
        )
    usable = [name for name, method in methods.items() if not method.oracle] or list(methods)
    tuned = {name: accuracy for name in usable if (accuracy := methods[name].dev_accuracy) is not None}
    best = max(tuned, key=tuned.__getitem__) if tuned else min(usable, key=lambda name: methods[name].wer[key].value)
    data = "on dev data" if tuned else "on this test"

    label = methods[best].label(best)
    figure = f"has a {rate_name(results.unit)} of {methods[best].wer[key].value:.1f}% {place}"
    if best == baseline:
        ending = "." if len(usable) == 1 else f", and no other method beat it {data}."
        return f"{label} {figure}{ending}"
    against = f"against {methods[baseline].wer[key].value:.1f}% for {methods[baseline].label(baseline)}"
    text = f"{label}, the best {data}, {figure}, {against}."
    for pair in results.comparisons:
        if (pair.method, pair.baseline, pair.set) == (best, baseline, key) and not pair.fewer_errors.excludes(0):
            return f"{text} That difference could be chance."
    return text
