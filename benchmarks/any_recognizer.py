"""Word errors and speed of denoisers in front of PocketSphinx, with its own English model.

    python benchmarks/any_recognizer.py

Needs the ``peers`` extra, and LibriSpeech sentences with a transcripts.txt in $TORCH_ROBUST_DATA/librispeech.
Each denoiser's share of input mixed back is chosen on AN4 dev speakers in training noise. The test
noises, set B, take turns over the utterances.
"""

import argparse
import os
import time
from pathlib import Path

import numpy as np
import torch
from peers import DENOISERS, denoise, remembered
from pocketsphinx import Decoder

from torch_robust._files import write_json
from torch_robust.data import Utterance, an4, read_audio
from torch_robust.data.noises import load_noises
from torch_robust.experiments.conditions import Condition
from torch_robust.experiments.scoring import relative_cut, word_errors

RATE = 16000
DRY = 0.0, 0.1, 0.25


def word_loop(words: set[str]) -> Decoder:
    # The insertion penalty is the best on clean dev speech. A lattice pass over a word loop takes minutes.
    decoder = Decoder(lm=None, loglevel="FATAL", bestpath=False, wip=1e-3)
    if decoder.lookup_word("rubout") is None:
        decoder.add_word("rubout", "R AH B AW T")
    known = sorted(word for word in words if decoder.lookup_word(word))
    decoder.add_jsgf_string("loop", f"#JSGF V1.0; grammar loop; public <words> = ({' | '.join(known)})+;")
    decoder.activate_search("loop")
    return decoder


def sentences(count: int) -> list[Utterance]:
    """The shortest ``count`` of each speaker: full decoding of noisy speech is slower than real time."""
    root, by_speaker = Path(os.environ["TORCH_ROBUST_DATA"], "librispeech"), {}
    for name, *words in map(str.split, (root / "transcripts.txt").read_text().splitlines()):
        speaker = name.split("-")[0]
        utterance = Utterance(name, read_audio(root / speaker / f"{name}.flac", RATE), tuple(words), speaker)
        by_speaker.setdefault(speaker, []).append(utterance)
    return [
        item for items in by_speaker.values() for item in sorted(items, key=lambda item: len(item.waveform))[:count]
    ]


def in_noise(utterances: list[Utterance], noises: list[str], snr: float | None) -> list[Utterance]:
    turns = list(load_noises(noises, RATE, "test").items())
    conditions = [Condition("", name, snr, recording) for name, recording in turns]
    return [conditions[index % len(turns)].apply(utterance, RATE) for index, utterance in enumerate(utterances)]


def errors(decoder: Decoder, utterances: list[Utterance], name: str, dry: float, cache: Path) -> np.ndarray:
    def decode(pcm: np.ndarray) -> np.ndarray:
        decoder.reinit_feat()  # Otherwise its noise and mean estimates carry over between files.
        decoder.start_utt()
        decoder.process_raw(pcm.tobytes(), full_utt=True)
        decoder.end_utt()
        return np.array(decoder.hyp().hypstr if decoder.hyp() else "")

    counts = []
    for utterance in utterances:
        samples = utterance.waveform.numpy()
        samples = samples if name == "none" else denoise(name, samples, RATE, dry, cache)
        pcm = np.round(32767 * samples / max(1.0, np.abs(samples).max())).astype(np.int16)
        text = remembered(cache, decoder.current_search(), pcm, lambda pcm=pcm: decode(pcm))
        counts.append(sum(word_errors(utterance.words, tuple(str(text).split()))))
    return np.array(counts)


def error_rate(counts: np.ndarray, words: np.ndarray) -> list[float]:
    """In percent, then the ends of its 95% interval."""
    accuracy = relative_cut(counts, words)
    return [round(100 - value, 1) for value in (accuracy.value, accuracy.high, accuracy.low)]


def speed(name: str, utterances: list[Utterance]) -> float:
    """Times real time on one core, file by file, start-up aside; the best of three."""
    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        for utterance in utterances:
            DENOISERS[name](utterance.waveform.numpy(), RATE)
        seconds.append(time.perf_counter() - start)
    return sum(len(utterance.waveform) for utterance in utterances) / RATE / min(seconds[1:])


def main(names: list[str], per_speaker: int, folder: Path) -> None:
    torch.set_num_threads(1)
    corpus, cache, results = an4(RATE), folder / "cache", {}
    loop = word_loop({word for part in corpus for utterance in part for word in utterance.words})
    dev = in_noise(corpus.dev[::2], ["noise:train", "noise:extra"], 7.5)
    dictation = Decoder(loglevel="FATAL", fwdflat=False, bestpath=False, maxhmmpf=3000)  # One pruned pass, for time.
    tasks, ours = {"AN4": (loop, corpus.test), "LibriSpeech": (dictation, sentences(per_speaker))}, {}
    for name in sorted(names, key=lambda name: name != "torch_robust"):
        tried = {dry: int(errors(loop, dev, name, dry, cache).sum()) for dry in DRY}
        results[name] = row = {"dry": min(tried, key=tried.get), "dev_errors": tried}
        for task, (decoder, utterances) in tasks.items():
            words = np.array([len(utterance.words) for utterance in utterances])
            for snr in (None, 10, 5):
                counts = errors(decoder, in_noise(utterances, ["noise:test-b"], snr), name, row["dry"], cache)
                key = f"{task} {snr or 'clean'}"
                row[key] = error_rate(counts, words)
                if name == "torch_robust":
                    ours[key] = counts
                elif ours:
                    row[f"{key}, less ours"] = error_rate(counts - ours[key], words)
        if name != "none":
            row["times_real_time"] = round(speed(name, in_noise(tasks["LibriSpeech"][1][:4], ["noise:test-b"], 10)))
        print(name, row, flush=True)
        write_json(folder / "word_error_rates.json", results)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", default=["none", *DENOISERS], choices=["none", *DENOISERS])
    parser.add_argument("--sentences", type=int, default=5, help="for each of the 10 LibriSpeech speakers (at most 10)")
    parser.add_argument("--output", type=Path, default=Path("outputs/any_recognizer"))
    arguments = parser.parse_args()
    main(arguments.only, arguments.sentences, arguments.output)
