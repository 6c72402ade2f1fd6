"""The audio of manifests, as a corpus in memory."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from torch import Tensor

from torch_robust.data.audio import AudioError, open_audio
from torch_robust.data.audio.reading import SpanReader
from torch_robust.data.corpora import Corpus, Utterance, hold_out
from torch_robust.data.manifests.entries import Entry
from torch_robust.data.manifests.reading import read_manifest


def _waveforms(entries: Sequence[Entry], paths: Sequence[Path | None], sample_rate: int) -> dict[int, Tensor]:
    """By the entry's index, its span of its path, if it has one. Each file is decoded once."""
    by_path = defaultdict(list)
    for index, path in enumerate(paths):
        if path is not None:
            by_path[path].append(index)
    waveforms = {}
    for path, indices in by_path.items():
        entry = entries[indices[0]]
        try:
            with open_audio(path) as recording:
                reader = SpanReader(recording, sample_rate)
                for index in sorted(indices, key=lambda index: entries[index].start):
                    entry = entries[index]
                    waveforms[index] = reader.read(entry.start, entry.end, entry.channel)
        except AudioError as error:
            raise ValueError(f"{entry.where}: {error}") from None
    return waveforms


def _utterances(entries: Sequence[Entry], sample_rate: int) -> list[Utterance]:
    clean = _waveforms(entries, [entry.path for entry in entries], sample_rate)
    noisy = _waveforms(entries, [entry.noisy for entry in entries], sample_rate)
    utterances = []
    for index, entry in enumerate(entries):
        if index in noisy and len(noisy[index]) != len(clean[index]):
            raise ValueError(
                f"{entry.where}: the pair {entry.path} and {entry.noisy} differ in length, "
                f"{len(clean[index])} against {len(noisy[index])} samples"
            )
        if not len(clean[index]):
            raise ValueError(f"{entry.where}: {entry.path} holds no samples")
        utterances.append(Utterance(entry.id, clean[index], entry.words, entry.speaker, noisy.get(index)))
    return utterances


def from_manifests(sample_rate: int, train: str, test: str | None = None, dev: str | None = None) -> Corpus:
    """Load your own corpus.

    Args:
        sample_rate: To resample to.
        train, test, dev: As ``read_manifest`` takes them. A part that is not given is a tenth of the training data,
            by speaker if there are enough.

    Returns:
        All of it in memory. Where a row has a ``noisy`` file, training has the pair, and dev and test the noisy side.

    Example:
        >>> import soundfile
        >>> soundfile.write("yes.wav", torch.zeros(8000), 8000)
        >>> with open("list.csv", "w") as file:
        ...     print("path,text", "yes.wav,yes", sep="\\n", file=file)
        >>> from_manifests(16000, "list.csv", "list.csv", "list.csv").train[0].waveform.shape
        torch.Size([16000])
    """
    paths = {"train": train, "test": test, "dev": dev}
    listed = {name: read_manifest(str(path)) for name, path in paths.items() if path is not None}
    parts = {name: _utterances(entries, sample_rate) for name, entries in listed.items()}
    for name in ("test", "dev"):
        if name not in parts:
            parts["train"], parts[name] = hold_out(parts["train"], 10)
        parts[name] = [utterance.swapped() for utterance in parts[name]]
    return Corpus(**parts)
