"""Corpora as lists of utterances in memory."""

import csv
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust.data import sources
from torch_robust.data.audio import read_audio
from torch_robust.data.mixing import active_power, pick, uniform
from torch_robust.data.noises import seeded

DIGITS = "zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"
ACTIVE_RMS = 0.05
DEMO_FOLDER = Path(__file__).parents[1] / "assets" / "demo"


class Utterance(NamedTuple):
    id: str
    waveform: Tensor
    words: tuple[str, ...]
    speaker: str
    paired: Tensor | None = None
    """The other side of a stereo pair: a training utterance's noisy twin, or else the clean speech."""


class Corpus(NamedTuple):
    train: list[Utterance]
    dev: list[Utterance]
    test: list[Utterance]


def _levelled(take: Utterance, sample_rate: int) -> Utterance:
    waveform = take.waveform - take.waveform.mean()
    return take._replace(waveform=waveform * ACTIVE_RMS / max(active_power(waveform, sample_rate), 1e-20) ** 0.5)


def connect(
    takes: Sequence[Utterance], sample_rate: int, name: str, seed: int, background: Sequence[float]
) -> list[Utterance]:
    """Strings of 1 to 5 takes by one speaker, each take used once, over a white background so many dB down."""
    generator, by_speaker = seeded(name, seed), defaultdict(list)
    strings: list[Utterance] = []

    def pause(low: float, high: float) -> Tensor:
        return torch.zeros(round(uniform(low, high, generator) * sample_rate))

    for index in torch.randperm(len(takes), generator=generator).tolist():
        by_speaker[takes[index].speaker].append(takes[index])
    for speaker, waiting in sorted(by_speaker.items()):
        while waiting:
            chosen = [waiting.pop() for _ in range(min(len(waiting), 1 + pick(5, generator)))]
            pieces = [
                pause(0.3, 0.4),
                *(piece for take in chosen for piece in (take.waveform, pause(0, 0.15))),
            ]
            waveform = torch.cat([*pieces, pause(0.2, 0.2)])
            level = ACTIVE_RMS * 10 ** (-uniform(min(background), max(background), generator) / 20)
            waveform += level * torch.randn(len(waveform), generator=generator)
            words = tuple(word for take in chosen for word in take.words)
            strings.append(Utterance(f"{name}-{speaker}-{len(strings):04}", waveform, words, speaker))
    return strings


def _strings(takes: Corpus, sample_rate: int, seed: int, train_background: Sequence[float]) -> Corpus:
    checks.integer("seed", seed, 0)
    backgrounds = [checks.number("train_background", level) for level in train_background], [45.0], [45.0]
    parts = zip(takes, Corpus._fields, backgrounds, strict=True)
    return Corpus(*(connect(part, sample_rate, name, seed, background) for part, name, background in parts))


def isolated_digits(sample_rate: int) -> Corpus:
    """Free Spoken Digit Dataset takes at one level: 10 to 49 train, 5 to 9 dev, 0 to 4 test. All share six speakers."""
    corpus = Corpus([], [], [])
    for path in sorted((sources.locate("fsdd") / "recordings").glob("[0-9]_*_*.wav")):
        digit, speaker, take = path.stem.split("_")
        part = corpus.test if int(take) < 5 else corpus.dev if int(take) < 10 else corpus.train
        part.append(
            _levelled(
                Utterance(path.stem, read_audio(path, sample_rate), (DIGITS[int(digit)],), speaker),
                sample_rate,
            )
        )
    return corpus


def digits(sample_rate: int, *, seed: int = 0, train_background: Sequence[float] = (45, 45)) -> Corpus:
    """Connected strings of ``isolated_digits``. Training backgrounds lie in the given range of dB below the speech."""
    return _strings(isolated_digits(sample_rate), sample_rate, seed, train_background)


def demo_takes(sample_rate: int) -> Corpus:
    """Synthetic digits, rendered with espeak-ng and shipped with the package."""
    takes = Corpus([], [], [])
    with (DEMO_FOLDER / "takes.csv").open(newline="") as table:
        for row in csv.DictReader(table):
            waveform = read_audio(
                DEMO_FOLDER / row["path"], sample_rate, start=float(row["start"]), end=float(row["end"])
            )
            take = Utterance(row["id"], waveform, (row["text"],), row["speaker"])
            getattr(takes, row["split"]).append(_levelled(take, sample_rate))
    return takes


def demo(sample_rate: int, *, seed: int = 0, train_background: Sequence[float] = (45, 45)) -> Corpus:
    """Connected strings of ``demo_takes``, made as ``digits`` makes them."""
    return _strings(demo_takes(sample_rate), sample_rate, seed, train_background)


def hold_out(utterances: Sequence[Utterance], every: int) -> tuple[list[Utterance], list[Utterance]]:
    """Split off every so-manieth speaker, or utterance if there are too few speakers."""
    speakers = sorted({utterance.speaker for utterance in utterances})
    if len(speakers) >= every:
        held = [utterance.speaker in speakers[every // 2 :: every] for utterance in utterances]
    else:
        held = [index % every == min(every // 2, len(utterances) - 1) for index in range(len(utterances))]
    pairs = list(zip(utterances, held, strict=True))
    return [item for item, out in pairs if not out], [item for item, out in pairs if out]


def an4(sample_rate: int) -> Corpus:
    """CMU AN4 with its own test speakers; every ninth training speaker is held out as dev."""
    root = sources.locate("an4")

    def part(name: str) -> list[Utterance]:
        files = (root / "etc" / f"an4_{name}.fileids").read_text().split()
        lines = (root / "etc" / f"an4_{name}.transcription").read_text().strip().splitlines()
        return [
            Utterance(
                Path(file).name,
                read_audio(root / "wav" / f"{file}.wav", sample_rate),
                tuple(word for word in line.lower().split()[:-1] if not word.startswith("<")),
                Path(file).parent.name,
            )
            for file, line in zip(files, lines, strict=True)
        ]

    return Corpus(*hold_out(part("train"), 9), part("test"))
