"""Utterances, corpora, and the small corpora that are held in memory."""

import csv
import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust.data import sources
from torch_robust.data.audio import audio_files, read_audio
from torch_robust.data.mixing import active_power, excerpt, pauses_of, pick, uniform
from torch_robust.data.noises import seeded

DIGITS = "zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"
ACTIVE_RMS = 0.05
DEMO_FOLDER = Path(__file__).parents[1] / "assets" / "demo"


class Utterance(NamedTuple):
    """One recording with its words.

    Example:
        >>> Utterance("take-1", torch.zeros(8000), ("one", "two"), speaker="ann").words
        ('one', 'two')
    """

    id: str
    waveform: Tensor
    """``(samples,)``."""
    words: tuple[str, ...]
    speaker: str
    paired: Tensor | None = None
    """The other side of a stereo pair: a training utterance's noisy twin, or else the clean speech."""

    def swapped(self) -> "Utterance":
        """With the other side of its pair, if it has one, as the waveform."""
        return self if self.paired is None else self._replace(waveform=self.paired, paired=self.waveform)


class Corpus(NamedTuple):
    """Speech to fit on, to tune on and to be scored on.

    Example:
        >>> Corpus(train=[], dev=[], test=[])._fields
        ('train', 'dev', 'test')
    """

    train: Sequence[Utterance]
    """A list, unless the corpus is lazy: then each utterance is read from disk when it is asked for."""
    dev: list[Utterance]
    test: list[Utterance]


class _Spoken(Protocol):
    @property
    def speaker(self) -> str: ...


Spoken = TypeVar("Spoken", bound=_Spoken)


def words_of(utterances: Iterable[Utterance]) -> list[str]:
    return list(itertools.chain.from_iterable(utterance.words for utterance in utterances))


def _levelled(take: Utterance, sample_rate: int) -> Utterance:
    waveform = take.waveform - take.waveform.mean()
    return take._replace(waveform=waveform * ACTIVE_RMS / max(active_power(waveform, sample_rate), 1e-20) ** 0.5)


def connect(
    takes: Sequence[Utterance], sample_rate: int, name: str, seed: int, background: Sequence[float]
) -> list[Utterance]:
    """Strings of 1 to 5 takes by one speaker, each take used once, over a white background so many dB down."""
    generator = seeded(name, seed)
    by_speaker = defaultdict(list)
    strings: list[Utterance] = []

    def pause(low: float, high: float) -> Tensor:
        return torch.zeros(round(uniform(low, high, generator) * sample_rate))

    for index in torch.randperm(len(takes), generator=generator).tolist():
        by_speaker[takes[index].speaker].append(takes[index])
    for speaker, waiting in sorted(by_speaker.items()):
        while waiting:
            chosen = [waiting.pop() for _ in range(min(len(waiting), 1 + pick(5, generator)))]
            pieces = [pause(0.3, 0.4)]
            for take in chosen:
                pieces += [take.waveform, pause(0, 0.15)]
            waveform = torch.cat([*pieces, pause(0.2, 0.2)])
            level = ACTIVE_RMS * 10 ** (-uniform(min(background), max(background), generator) / 20)
            waveform += level * torch.randn(len(waveform), generator=generator)
            words = tuple(words_of(chosen))
            strings.append(Utterance(f"{name}-{speaker}-{len(strings):04}", waveform, words, speaker))
    return strings


def _strings(takes: Corpus, sample_rate: int, seed: int, train_background: Sequence[float]) -> Corpus:
    checks.integer("seed", seed, 0)
    background = [checks.number("train_background", level) for level in train_background]
    return Corpus(
        train=connect(takes.train, sample_rate, "train", seed, background),
        dev=connect(takes.dev, sample_rate, "dev", seed, [45.0]),
        test=connect(takes.test, sample_rate, "test", seed, [45.0]),
    )


def isolated_digits(sample_rate: int) -> Corpus:
    """The takes of the Free Spoken Digit Dataset at one level, downloaded if need be.

    Args:
        sample_rate: To resample to.

    Returns:
        Takes 10 to 49 as train, 5 to 9 as dev and 0 to 4 as test. All three have the same six speakers.

    Example:
        >>> len(isolated_digits(8000).test)  # Needs the recordings.
        300
    """
    parts: dict[str, list[Utterance]] = {name: [] for name in Corpus._fields}
    for path in sorted((sources.locate("fsdd") / "recordings").glob("[0-9]_*_*.wav")):
        digit, speaker, take = path.stem.split("_")
        part = "test" if int(take) < 5 else "dev" if int(take) < 10 else "train"
        utterance = Utterance(path.stem, read_audio(path, sample_rate), (DIGITS[int(digit)],), speaker)
        parts[part].append(_levelled(utterance, sample_rate))
    return Corpus(**parts)


def _over_pauses(strings: Sequence[Utterance], source: Path, sample_rate: int, seed: int) -> list[Utterance]:
    """Every other string gets the pauses of one recording, as loud beside the speech as they were there."""
    found = []
    for file in audio_files(source) if source.is_dir() else [source]:
        recording = _levelled(Utterance("", read_audio(file, sample_rate), (), ""), sample_rate)
        if len(quiet := pauses_of(recording.waveform, sample_rate)) > sample_rate / 5:
            found.append(quiet)
    if not found:
        raise ValueError(f"{source} holds no speech with pauses of 0.2 s; give recordings that have not been trimmed")
    generator = seeded("pauses", seed)
    result = list(strings)
    for index in range(1, len(strings), 2):
        waveform = strings[index].waveform
        background = excerpt(found[pick(len(found), generator)], len(waveform), generator)
        result[index] = strings[index]._replace(waveform=waveform + background)
    return result


def digits(
    sample_rate: int, *, seed: int = 0, train_background: Sequence[float] = (45, 45), pauses: str | None = None
) -> Corpus:
    """Connected strings of ``isolated_digits``, over a faint white background.

    Args:
        sample_rate: To resample to.
        seed: Decides which takes are joined.
        train_background: The range of dB below the speech in which training backgrounds lie.
        pauses: A file or folder of any speech. Its pauses, with their breath and room tone, are laid under half of
            the training strings, so that the models learn that these are no words.

    Returns:
        Strings of one to five digits, with each take used once.

    Example:
        >>> sum(len(string.words) for string in digits(8000).test)  # Needs the recordings.
        300
    """
    corpus = _strings(isolated_digits(sample_rate), sample_rate, seed, train_background)
    if pauses is None:
        return corpus
    return corpus._replace(train=_over_pauses(corpus.train, Path(pauses).expanduser(), sample_rate, seed))


def demo_takes(sample_rate: int) -> Corpus:
    """Synthetic digits, rendered with espeak-ng and shipped with the package.

    Args:
        sample_rate: To resample to.

    Returns:
        One digit an utterance.

    Example:
        >>> len({take.words for take in demo_takes(8000).train})
        10
    """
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
    """Connected strings of ``demo_takes``, made as ``digits`` makes them.

    Args:
        sample_rate, seed, train_background: See ``digits``.

    Returns:
        Strings of one to five digits.

    Example:
        >>> max(len(string.words) for string in demo(8000).train)
        5
    """
    return _strings(demo_takes(sample_rate), sample_rate, seed, train_background)


def hold_out(utterances: Sequence[Spoken], every: int) -> tuple[list[Spoken], list[Spoken]]:
    """Split off every so-manieth speaker, or utterance if there are too few speakers."""
    speakers = sorted({utterance.speaker for utterance in utterances})
    if len(speakers) >= every:
        chosen = set(speakers[every // 2 :: every])
        held = [utterance.speaker in chosen for utterance in utterances]
    else:
        held = [index % every == min(every // 2, len(utterances) - 1) for index in range(len(utterances))]
    pairs = list(zip(utterances, held, strict=True))
    return [item for item, out in pairs if not out], [item for item, out in pairs if out]


def _an4_part(root: Path, name: str, sample_rate: int) -> list[Utterance]:
    files = (root / "etc" / f"an4_{name}.fileids").read_text().split()
    lines = (root / "etc" / f"an4_{name}.transcription").read_text().strip().splitlines()
    utterances = []
    for file, line in zip(files, lines, strict=True):
        *tokens, _ = line.lower().split()  # The last is the utterance's name.
        words = tuple(token for token in tokens if not token.startswith("<"))
        waveform = read_audio(root / "wav" / f"{file}.wav", sample_rate)
        utterances.append(Utterance(Path(file).name, waveform, words, Path(file).parent.name))
    return utterances


def an4(sample_rate: int) -> Corpus:
    """CMU AN4, downloaded if need be.

    Args:
        sample_rate: To resample to.

    Returns:
        Its own test speakers as test. Every ninth training speaker is held out as dev.

    Example:
        >>> len(an4(16000).test)  # Needs the recordings.
        130
    """
    root = sources.locate("an4")
    train, dev = hold_out(_an4_part(root, "train", sample_rate), 9)
    return Corpus(train, dev, _an4_part(root, "test", sample_rate))


def an4_digits(sample_rate: int) -> Corpus:
    """The utterances of CMU AN4 that hold only the words of ``digits``: other speakers, through another microphone.

    Args:
        sample_rate: To resample to.

    Returns:
        Every third speaker as dev, and the others as test. There is no training part.

    Example:
        >>> len(an4_digits(8000).train)  # Needs the recordings.
        0
    """
    utterances = itertools.chain.from_iterable(an4(sample_rate))
    test, dev = hold_out([item for item in utterances if set(item.words) <= set(DIGITS)], 3)
    return Corpus([], dev, test)
