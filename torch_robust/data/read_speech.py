"""Read sentences and the noises that they are mixed with, split into training, dev and test."""

import sys
from collections.abc import Sequence
from pathlib import Path

from torch_robust._utils import checks
from torch_robust.data import collections
from torch_robust.data.corpora import Corpus
from torch_robust.data.manifests.entries import Entry
from torch_robust.data.manifests.utterances import LazyUtterances, read_entries

RATE = 16000
HELD_OUT_SPEAKERS = {"dev": ("6272", "7312"), "test": ("6848", "7367", "7859")}
_NEVER_TRAINED = HELD_OUT_SPEAKERS["dev"] + HELD_OUT_SPEAKERS["test"]


def _speaker(file: Path) -> str:
    return file.name.split("-")[0]


def _entries(transcripts: Sequence[Path]) -> list[Entry]:
    """Each sentence once, since ``train-clean-5`` repeats a part of ``train-clean-100``."""
    entries = {}
    for transcript in transcripts:
        for line in filter(str.strip, transcript.read_text().splitlines()):
            name, *words = line.split()
            entries[name] = Entry(
                id=name,
                path=transcript.with_name(f"{name}.flac"),
                words=tuple(sys.intern(word.lower()) for word in words),
                speaker=_speaker(transcript),
                where=str(transcript),
            )
    return list(entries.values())


def _transcripts(path: str | None) -> dict[str, list[Path]]:
    """Those of "train", "dev" and "test"."""
    if path is None:
        training = [file for file in collections.files("mini_librispeech") if file.suffix == ".txt"]
        own = {}
    else:
        root = Path(path).expanduser()
        training = sorted(root.glob("train-*/*/*/*.trans.txt"))
        if not training:
            raise ValueError(f"{root} holds no train-*/SPEAKER/CHAPTER/*.trans.txt; give the folder named LibriSpeech")
        own = {split: sorted(root.glob(f"{split}-clean*/*/*/*.trans.txt")) for split in HELD_OUT_SPEAKERS}
    parts = {"train": [file for file in training if _speaker(file) not in _NEVER_TRAINED]}
    for split, speakers in HELD_OUT_SPEAKERS.items():
        parts[split] = own.get(split) or [file for file in training if _speaker(file) in speakers]
        if not parts[split]:
            raise ValueError(f"{path} holds neither {split}-clean nor any of the speakers {', '.join(speakers)}")
    return parts


def _spread(entries: list[Entry], name: str, count: int | None) -> list[Entry]:
    if count is None or checks.integer(name, count) >= len(entries):
        return entries
    return [entries[index * len(entries) // count] for index in range(count)]


def librispeech(
    sample_rate: int,
    *,
    path: str | None = None,
    train_sentences: int | None = None,
    dev_sentences: int | None = None,
    test_sentences: int | None = None,
) -> Corpus:
    """LibriSpeech (Panayotov et al. 2015), in lower case. The training audio stays on disk until it is asked for.

    Args:
        sample_rate: To resample to.
        path: The folder named ``LibriSpeech``. Without it, the five hours of mini LibriSpeech, downloaded if need be.
        train_sentences, dev_sentences, test_sentences: Keep only so many, evenly spread.

    Returns:
        Every ``train-*`` folder as train, less five speakers. ``dev-clean`` and ``test-clean`` as dev and test or,
        where there are none, two and three of those speakers.

    Example:
        >>> import pathlib, soundfile
        >>> for speaker in ("19", "6272", "6848"):
        ...     chapter = pathlib.Path("LibriSpeech/train-clean-100", speaker, "1")
        ...     chapter.mkdir(parents=True)
        ...     soundfile.write(chapter / f"{speaker}-1-0.flac", torch.zeros(16000), 16000)
        ...     _ = (chapter / f"{speaker}-1.trans.txt").write_text(f"{speaker}-1-0 CHAPTER ONE")
        >>> librispeech(16000, path="LibriSpeech").train[0].words
        ('chapter', 'one')
    """
    parts = {split: _entries(files) for split, files in _transcripts(None if path is None else str(path)).items()}
    return Corpus(
        train=LazyUtterances(_spread(parts["train"], "train_sentences", train_sentences), sample_rate),
        dev=read_entries(_spread(parts["dev"], "dev_sentences", dev_sentences), sample_rate),
        test=read_entries(_spread(parts["test"], "test_sentences", test_sentences), sample_rate),
    )


def learner_split(file: Path) -> str:
    """A tenth of speechocean762's speakers are "dev" and a tenth "test", by the last digit of their number."""
    return {"0": "dev", "1": "test"}.get(file.parent.name[-1], "train")


def dev_files() -> list[Path]:
    return [entry.path for entry in _entries(_transcripts(None)["dev"])]


def training_files(collection: str) -> list[Path]:
    """A collection's audio without the held-out speakers and noises."""
    speakers = _NEVER_TRAINED if "librispeech" in collection else ()
    noises = collections.DEV_NOISES.get(collection, ())
    files = [file for file in collections.files(collection) if file.suffix != ".txt"]
    if collection == "speechocean":
        files = [file for file in files if learner_split(file) == "train"]
    return [file for file in files if _speaker(file) not in speakers and file.stem not in noises]
