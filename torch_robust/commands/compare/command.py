"""The arguments of ``compare``, and the order of its steps."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from torch_robust._utils import checks, processes
from torch_robust._utils.console import say
from torch_robust._utils.devices import choose_device
from torch_robust._utils.files import write_json
from torch_robust._utils.text import printable
from torch_robust.commands.compare import report
from torch_robust.commands.compare.decoding import Journal, Mixer, Trial, decode
from torch_robust.commands.compare.results import Results, by_utterance, judge, snr_groups, system_results
from torch_robust.commands.compare.systems import Systems
from torch_robust.commands.models import companion_front_end
from torch_robust.data.manifests import Entry, read_manifest
from torch_robust.data.manifests.utterances import LazyUtterances, read_entries
from torch_robust.data.noises import load_noises
from torch_robust.evaluation.errors import word_errors
from torch_robust.evaluation.markup import Table
from torch_robust.evaluation.text import normalized
from torch_robust.evaluation.transcribing import BATCH_SIZE, RATE
from torch_robust.experiments.scoring.tables import print_tables
from torch_robust.recognition.pretrained.recognizer import PretrainedRecognizer
from torch_robust.recognition.words import Words

_SNRS = 10.0, 5.0, 0.0
_EXAMPLES = 4


def _mixer(noise: Path | None, snrs: Sequence[float] | None) -> Mixer:
    if noise is None:
        if snrs:
            raise ValueError("--snr says how loud --noise is mixed in; give both, or neither")
        return Mixer({}, [])
    levels = [checks.number("--snr", snr) for snr in dict.fromkeys(snrs or _SNRS)]
    return Mixer(load_noises([str(noise)], RATE, "test"), levels)


def _errors(reference: Words, texts: Sequence[str], language: str | None) -> list[tuple[int, int, int]]:
    return [word_errors(reference, normalized(text, language)) for text in texts]


def _example(
    trial: Trial, entry: Entry, errors: np.ndarray, column: int, mixer: Mixer, systems: Systems
) -> report.Example:
    (utterance,) = read_entries([entry], RATE)
    versions, _ = systems.versions(entry, mixer.mixed(trial.utterance, utterance, trial.snr))
    sides = {"unprocessed": 0, "cleaned": column}
    rows = [["reference", " ".join(entry.words), ""]]
    rows += [[side, trial.texts[index], str(errors[index])] for side, index in sides.items()]
    title = f"{entry.id}, at {'' if mixer.noises else 'about '}{trial.snr:.0f} dB"
    sounds = {side: versions[index].waveform for side, index in sides.items()}
    return report.Example(Table(title, ["", "words", "errors"], rows), sounds)


def _write_report(
    path: Path,
    results: Results,
    trials: Sequence[Trial],
    entries: Sequence[Entry],
    errors: np.ndarray,
    mixer: Mixer,
    systems: Systems,
) -> None:
    """With the trials that the best front end most helps and most hurts. ``errors`` is ``(trials, systems)``."""
    column = 1 + int(errors[:, 1:].sum(0).argmin())
    gains = errors[:, 0] - errors[:, column]
    examples = {}
    for title, amounts in {"Most helped": gains, "Most hurt": -gains}.items():
        rows = [row for row in np.argsort(-amounts, kind="stable")[:_EXAMPLES] if amounts[row] > 0]
        examples[title] = [
            _example(trials[row], entries[trials[row].utterance], errors[row], column, mixer, systems) for row in rows
        ]
    report.write_report(path, results, systems.all[column], examples)


def _conclude(
    output: Path,
    trials: Sequence[Trial],
    entries: Sequence[Entry],
    references: Sequence[Words],
    mixer: Mixer,
    systems: Systems,
    model: PretrainedRecognizer,
) -> None:
    kinds = np.array([_errors(references[trial.utterance], trial.texts, model.language) for trial in trials])
    words = np.array([len(references[trial.utterance]) for trial in trials])
    groups = snr_groups(trials, is_estimated=not mixer.noises)
    scored = system_results(systems.all, trials, kinds, words, groups)
    results = Results(
        verdict=judge(by_utterance(kinds.sum(2), trials), int(words.sum()), systems.all),
        best=min(scored, key=lambda result: result.wer),
        systems=scored,
        recognizer=model.name,
        revision=model.revision,
        language=model.language,
        utterances=len(entries),
        words=int(words.sum()),
        snr_is_estimated=not mixer.noises,
        words_by_snr={name: int(words[rows].sum()) for name, rows in groups.items()},
    )
    _write_report(output / "report.html", results, trials, entries, kinds.sum(2), mixer, systems)
    write_json(output / "results.json", dataclasses.asdict(results))
    print_tables(report.tables(results), "dry is the fraction of the input that is added to the cleaned audio.")
    say(f"Open {output / 'report.html'} in a browser for examples")
    print(printable(results.verdict.text))


@torch.no_grad()
def compare_front_ends(
    manifest: Path,
    recognizer: str,
    output: Path,
    front_ends: Sequence[str] | None,
    dries: Sequence[float] | None,
    noise: Path | None,
    snrs: Sequence[float] | None,
    language: str | None,
    batch_size: int | None,
    device: str,
) -> int:
    """Write the report and the results, print the verdict, and return the exit status."""
    device = choose_device(device)
    size = BATCH_SIZE if batch_size is None else checks.integer("--batch-size", batch_size)
    for dry in dries or ():
        checks.number("--dry", dry, minimum=0, maximum=1)
    if output.exists() and not output.is_dir():
        raise ValueError(f"--output must be a folder, but {output} is a file")
    utterances = LazyUtterances(read_manifest(manifest), RATE)  # A missing file stops the run before it starts.
    entries = utterances.entries
    mixer = _mixer(noise, snrs)
    if not front_ends and (companion := companion_front_end(recognizer)):
        front_ends = [companion]
    systems = Systems(front_ends or (), dries, entries, device)
    if systems.tools and mixer.noises:
        raise ValueError(f"{next(iter(systems.tools))} was not cleaned from these mixtures; leave it out, or --noise")
    model = PretrainedRecognizer(recognizer, language=language).to(device)
    if language is None:
        model._settle_language(utterances)
        say(f"Language: {model.language or 'unknown'}; --language sets another")
    references = [normalized(" ".join(entry.words), model.language) for entry in entries]
    if not any(references):
        raise ValueError(f"the transcripts of {manifest} hold no words, so there is no WER to measure")

    with processes.reserving(output):
        trials = decode(entries, mixer, systems, Journal(output, model, size))
        if processes.rank() == 0:
            _conclude(output, trials, entries, references, mixer, systems, model)
    return 0
