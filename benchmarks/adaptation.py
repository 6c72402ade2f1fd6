"""WER in a place's noise, before and after adapting to it.

    python benchmarks/adaptation.py

Each place is one noise recording. A front end adapts to its first half, and is scored in the second at 10, 5 and 0 dB,
on clean speech, and in the other places. Adapted models and transcripts are kept, so a stopped run resumes.
"""

import argparse
import itertools
from pathlib import Path

import held_out
import numpy as np
import soundfile
import torch
from peers import RATE
from recognizers import RECOGNIZERS
from speech_sets import SNRS, clean, in_noise
from torch import Tensor
from wer import errors, summary

from torch_robust import adapt
from torch_robust._utils.files import write_json
from torch_robust.data import librispeech, read_audio
from torch_robust.data.noises import load_noises
from torch_robust.evaluation.intervals import error_rate
from torch_robust.frontends.loading import RECOMMENDED

# The minutes of recordings that each way is given, and whether they have transcripts.
WAYS = {"noise": (0, False), "recordings": (10, False), "transcripts-10": (10, True), "transcripts-30": (30, True)}


def places(split: str) -> dict[str, Tensor]:
    if split == "dev":
        return held_out.dev_noises()
    noises = load_noises(["noise:test-b"], RATE, "test")
    for name, collection in {"kitchen-2": "held_out_kitchen", "orchestra": "held_out_orchestra"}.items():
        noises[name] = read_audio(held_out.files(collection)[0], RATE)
    return noises


def recordings(noise: Tensor, minutes: int, folder: Path) -> Path:
    """A manifest of training sentences in the noise."""
    sentences = librispeech(RATE, train_sentences=5 * minutes, dev_sentences=1, test_sentences=1).train[:]
    folder.mkdir(parents=True, exist_ok=True)
    rows = ["path,text"]
    for item in in_noise(sentences, {"place": noise}, SNRS):
        soundfile.write(folder / f"{item.id}.wav", item.waveform, RATE, "FLOAT")
        rows.append(f"{item.id}.wav,{' '.join(item.words)}")
    (folder / "list.csv").write_text("\n".join(rows))
    return folder / "list.csv"


def adapted(way: str, noise: Tensor, folder: Path, options: argparse.Namespace) -> str:
    model = folder / way
    minutes, has_transcripts = WAYS[way]
    if (model / "model.json").exists():
        return str(model)
    if minutes:
        manifest = recordings(noise, minutes, folder / f"{minutes}-minutes")
        adapt(model, model=options.model, recordings=manifest, recognizer=options.through if has_transcripts else None)
    else:
        folder.mkdir(parents=True, exist_ok=True)
        soundfile.write(folder / "noise.wav", noise[: 60 * RATE], RATE, "FLOAT")
        adapt(model, model=options.model, noise=folder / "noise.wav")
    return str(model)


def main(options: argparse.Namespace) -> None:
    halves = {name: noise.chunk(2) for name, noise in places(options.split).items()}
    chosen = options.places or list(halves)
    sentences = held_out.sentences(options.split)
    systems = {}
    for place in chosen:
        models = {way: adapted(way, halves[place][0], options.output / place, options) for way in options.ways}
        systems[place] = {"none": "none", "start": options.model} | models

    def scored_in(label: str, place: str) -> list:
        """The places take turns over the sentences, so that their sum covers as many as it can."""
        turn = list(halves).index(place)
        if label == "clean":
            return clean(options.split)[turn % (2 * options.stride) :: 2 * options.stride]
        noises = {name: parts[1] for name, parts in halves.items() if (name == place) == (label == "place")}
        stride = options.stride * (1 if label == "place" else 3)
        return in_noise(sentences[turn % stride :: stride], noises, SNRS)

    results: dict = {}
    for name, label in itertools.product(options.recognizers, options.sets):
        recognizer = RECOGNIZERS[name]()
        counts = {}
        for place in chosen:
            utterances = scored_in(label, place)
            counts[place] = {
                system: errors(recognizer, utterances, model, None, options.output / "cache")
                for system, model in systems[place].items()
            }
        counts["all"] = {key: np.concatenate([counts[place][key] for place in chosen]) for key in counts[chosen[0]]}
        for place, own in counts.items():
            table = summary(own, ["start"])
            for way in options.ways:
                table[way]["fewer errors, %"] = str(error_rate(own[way][:, 0], own["start"][:, 0]).complement())
            results[f"{name}, {label}, {place}"] = table
            print(f"{name}, {label}, {place}", *table.items(), sep="\n  ", flush=True)
        write_json(options.output / f"{options.split}.json", results)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--model", default=RECOMMENDED, help="the front end to start from")
    parser.add_argument("--split", choices=("dev", "test"), default="test", help="choose settings on dev")
    parser.add_argument("--places", nargs="+", help="default: all of the split")
    parser.add_argument("--ways", nargs="+", default=list(WAYS), choices=WAYS)
    parser.add_argument("--through", default="openai/whisper-tiny", help="the recogniser that transcripts go through")
    parser.add_argument("--recognizers", nargs="+", default=["moonshine"], choices=RECOGNIZERS)
    parser.add_argument("--sets", nargs="+", default=["place", "clean", "elsewhere"])
    parser.add_argument("--stride", type=int, default=2, help="score only every so many sentences in each place")
    parser.add_argument("--output", type=Path, default=Path("outputs/adaptation"))
    with torch.no_grad():
        main(parser.parse_args())
