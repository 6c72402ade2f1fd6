"""Read sentences and the noises that they are mixed with, split into training, dev and test."""

from pathlib import Path

from torch import Tensor

from torch_robust.data import collections
from torch_robust.data.audio import read_audio
from torch_robust.data.corpora import Utterance

RATE = 16000
HELD_OUT_SPEAKERS = {"dev": ("6272", "7312"), "test": ("6848", "7367", "7859")}
DEV_NOISES = {
    "freesound_samples": ("applause", "car_engine", "jazz_guitar", "train", "typing"),
    "town": ("footsteps", "hum"),
    "ambientsounds": ("stream",),
}


def _speaker(file: Path) -> str:
    return file.name.split("-")[0]


def sentences(split: str) -> list[Utterance]:
    """The "dev" or "test" speakers of mini LibriSpeech."""
    files = [file for file in collections.files("mini_librispeech") if _speaker(file) in HELD_OUT_SPEAKERS[split]]
    utterances = []
    for transcript in (file for file in files if file.suffix == ".txt"):
        for line in transcript.read_text().splitlines():
            name, *words = line.split()
            waveform = read_audio(transcript.with_name(f"{name}.flac"), RATE)
            utterances.append(Utterance(name, waveform, tuple(word.lower() for word in words), _speaker(transcript)))
    return utterances


def dev_noises() -> dict[str, Tensor]:
    noises: dict[str, Tensor] = {}
    for collection, stems in DEV_NOISES.items():
        noises |= {file.stem: read_audio(file, RATE) for file in collections.files(collection) if file.stem in stems}
    return noises


def training_files(collection: str) -> list[Path]:
    """A collection's audio without the held-out speakers and noises."""
    speakers = HELD_OUT_SPEAKERS["dev"] + HELD_OUT_SPEAKERS["test"] if "librispeech" in collection else ()
    return [
        file
        for file in collections.files(collection)
        if file.suffix != ".txt" and _speaker(file) not in speakers and file.stem not in DEV_NOISES.get(collection, ())
    ]
