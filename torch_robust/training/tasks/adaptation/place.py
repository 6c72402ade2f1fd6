"""The user's noise, recordings and clean speech: read, checked, and split for training and for holding out."""

import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._utils.console import progress, say
from torch_robust.data.audio import open_audio, read_audio, resample
from torch_robust.data.corpora import Utterance
from torch_robust.data.inputs import Source, SourceReader, sources_in
from torch_robust.data.manifests.entries import Entry
from torch_robust.data.manifests.reading import is_manifest, read_manifest
from torch_robust.data.manifests.utterances import LazyUtterances, read_entries
from torch_robust.data.mixing import active_power, pauses_of
from torch_robust.data.noises import at_unit_power, seeded
from torch_robust.data.read_speech import RATE, training_files
from torch_robust.evaluation.transcribing import enhanced
from torch_robust.frontends.base import FrontEnd
from torch_robust.recognition.pretrained.recognizer import PretrainedRecognizer
from torch_robust.recognition.pretrained.windows import in_context
from torch_robust.training.sounds.recordings import CLEAN_DECIBELS, background_decibels, trimmed

_PARTS = 5  # One is held out.
_MOST_HELD_OUT = 40  # Transcripts. Each is scored at every checkpoint.
_PIECE_SECONDS = 30
_MOST_SECONDS = 3600  # More than a run can use, and it bounds the memory.
_SILENT_POWER = 1e-9  # That of the last bit of 16.
_PAUSE_POWER = 0.01  # Beside speech of unit power.
_LEAST_NOISE_SECONDS = 2
_LEAST_SPEECH_SECONDS = 5
_SPEECH_SHARE = 0.35  # Of its energy, a front end keeps under 0.1 of most noise, and over 0.5 of speech at 5 dB.
_NOISY_DECIBELS = 25


class Mixing(NamedTuple):
    """What scenes are made of. The noise is one waveform for each side."""

    speech: list[Tensor]
    noise: Tensor
    held_out_speech: list[Tensor]
    held_out_noise: Tensor
    nyquist: float
    """Where the user's files end, in Hz. Clean speech above it would make the task easier than theirs."""


class Transcribed(NamedTuple):
    train: LazyUtterances
    held_out: list[Utterance]
    held_out_spans: set[tuple[object, ...]]


class Place(NamedTuple):
    mixing: Mixing | None
    transcribed: Transcribed | None

    def identity(self) -> object:
        """What a checkpoint must share to be resumed."""
        if self.transcribed is None:
            return self.mixing
        return self.mixing, self.transcribed.train.outlines, self.transcribed.held_out


def _seconds(pieces: Sequence[Tensor]) -> float:
    return sum(map(len, pieces)) / RATE


def _held_out(count: int) -> range:
    return range(min(_PARTS // 2, count - 1), count, _PARTS)


def _split(pieces: Sequence[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    held = _held_out(len(pieces))
    return [piece for index, piece in enumerate(pieces) if index not in held], [pieces[index] for index in held]


def _pieces_of(reader: SourceReader, source: Source) -> Iterator[Tensor]:
    return (piece - piece.mean() for piece, _ in in_context(reader.blocks(source), 0, _PIECE_SECONDS * RATE))


def _sources(path: Path, what: str) -> list[Source]:
    """Of a file, a folder or a manifest. The fixed random order spreads the hour that is read over a large folder."""
    if not path.exists():
        raise FileNotFoundError(f"the {what} {path} cannot be found")
    try:
        sources = sources_in(str(path))
    except ValueError as error:
        raise ValueError(f"cannot read the {what} {error}") from None
    return sorted(sources, key=lambda source: (seeded(source.path.name).initial_seed(), source.path, source.start))


def _span(item: Source | Entry) -> tuple[object, ...]:
    return item.path.resolve(), item.start, item.end, item.channel


def _nyquist(sources: Sequence[Source]) -> float:
    highest = 0
    for path in dict.fromkeys(source.path for source in sources):
        with open_audio(path) as recording:
            highest = max(highest, recording.rate)
        if highest >= RATE:
            break
    return min(highest, RATE) / 2


def _read(sources: Sequence[Source], path: Path, what: str) -> list[Tensor]:
    """As pieces that are not silent."""
    pieces = []
    samples = 0
    with SourceReader(RATE) as reader:
        for piece in itertools.chain.from_iterable(_pieces_of(reader, source) for source in sources):
            if len(piece) >= RATE // 10 and piece.square().mean() > _SILENT_POWER:
                pieces.append(piece)
                samples += len(piece)
            if samples > _MOST_SECONDS * RATE:
                say(f"Using an hour of {path}, which is plenty")
                break
    if not pieces:
        raise ValueError(f"{path} is silent or under 0.1 s long, so it is of no use as {what}")
    return pieces


def _given_noise(sources: Sequence[Source], path: Path, front_end: FrontEnd) -> list[Tensor]:
    """Recordings of a place. Stretches with a talker are left out, since a model would learn to remove speech."""
    pieces = _read(sources, path, "noise")
    if (seconds := _seconds(pieces)) < _LEAST_NOISE_SECONDS:
        raise ValueError(f"{path} has {seconds:.1f} s of noise; give at least {_LEAST_NOISE_SECONDS} s, or a minute")
    noises = []
    for piece, cleaned in zip(pieces, enhanced(front_end, pieces, 0.0), strict=True):
        count = max(1, len(piece) // (2 * RATE))
        pairs = zip(piece.tensor_split(count), cleaned.tensor_split(count), strict=True)
        kept = [part for part, speech in pairs if speech.square().sum() < _SPEECH_SHARE * part.square().sum()]
        if kept:
            noises.append(at_unit_power(torch.cat(kept)))
    lost = seconds - _seconds(noises)
    if lost > seconds / 2 or seconds - lost < _LEAST_NOISE_SECONDS:
        raise ValueError(
            f"{lost:.0f} of the {seconds:.0f} s in {path} are speech or silence, but noise must be recorded with "
            "nobody talking; give noisy speech as the recordings"
        )
    if lost > 0.1:
        say(f"Leaving out {lost:.0f} of the {seconds:.0f} s in {path}, which are speech or silence")
    return noises


def _noise_in_pauses(sources: Sequence[Source], path: Path, front_end: FrontEnd) -> list[Tensor]:
    """The noise of recordings, wherever their cleaned speech pauses."""
    noises = []
    for piece in progress(_read(sources, path, "recordings"), "Finding pauses"):
        (speech,) = enhanced(front_end, [piece], 0.0)
        is_all_noise = active_power(speech, RATE) < 0.01 * piece.square().mean()
        noise = piece if is_all_noise else pauses_of(piece, RATE, speech)
        if len(noise) and noise.square().mean() > _SILENT_POWER:
            noises.append(at_unit_power(noise))
    return noises


def _speech(path: Path | None) -> list[Tensor]:
    """Clean utterances at unit power: the user's, or one sentence by each of some 200 LibriSpeech speakers."""
    if path is None:
        try:
            sentences = [read_audio(file, RATE) for file in training_files("librispeech_voices")]
        except (ValueError, OSError) as error:
            raise ValueError(f"cannot fetch clean speech to mix with the noise, so give your own: {error}") from None
        return [trimmed(item, RATE // 6) for item in sentences if background_decibels(item) > CLEAN_DECIBELS]
    pieces = _read(_sources(path, "speech"), path, "speech")
    if torch.tensor([background_decibels(piece) for piece in pieces]).median() < _NOISY_DECIBELS:
        say(f"warning: the speech in {path} is noisy or never pauses, and the model will learn to keep any noise in it")
    pieces = [trimmed(piece, RATE // 6) for piece in pieces]
    if len(pieces) < _PARTS:
        pieces = [piece for piece in torch.cat(pieces).tensor_split(2 * _PARTS) if piece.var() > _PAUSE_POWER]
    if (seconds := _seconds(pieces)) < _LEAST_SPEECH_SECONDS or len(pieces) < 2:
        raise ValueError(f"{path} has {seconds:.1f} s of speech; give at least {_LEAST_SPEECH_SECONDS} s, or an hour")
    return pieces


def _mixing(noises: Sequence[Tensor], speech: Sequence[Tensor], nyquist: float) -> Mixing:
    """Every fifth utterance is held out, and every fifth stretch of the noise, each of up to 4 s."""
    stretches = torch.cat(list(noises)).tensor_split(_PARTS * math.ceil(_seconds(noises) / (4 * _PARTS)))
    train_noise, held_out_noise = _split(stretches)
    if (rate := round(2 * nyquist)) < RATE:
        speech = [resample(resample(utterance, RATE, rate), rate, RATE) for utterance in speech]
    train_speech, held_out_speech = _split(speech)
    return Mixing(train_speech, torch.cat(train_noise), held_out_speech, torch.cat(held_out_noise), nyquist)


def _usable(entries: Sequence[Entry], recognizer: PretrainedRecognizer) -> list[Entry]:
    """The noisy side of each row, once, if it has words and the recogniser can take it whole."""
    backend = recognizer.backend
    usable = {}
    for entry, outline in zip(entries, LazyUtterances(entries, RATE).outlines, strict=True):
        if entry.words and RATE // 10 <= outline.samples <= backend.window:
            noisy = entry._replace(path=entry.noisy or entry.path, noisy=None)
            if backend.text_share(" ".join(entry.words)) <= 1:
                usable[_span(noisy)] = noisy
    if left_out := len(entries) - len(usable):
        say(f"Leaving out {left_out} transcripts that are empty, repeated, too short, or too long for the recogniser")
    return list(usable.values())


def _transcribed(path: Path, recognizer: PretrainedRecognizer) -> Transcribed:
    if path.exists() and not (is_manifest(path) or any(path.glob("metadata.*"))):
        raise ValueError(f"a recogniser needs transcripts, but {path} is no manifest; give one, or no recogniser")
    entries = _usable(read_manifest(path), recognizer)
    if len(entries) < _PARTS:
        raise ValueError(f"{path} has {len(entries)} usable transcripts; give at least {_PARTS}, or ten minutes")
    held = _held_out(len(entries))
    held = held[:: math.ceil(len(held) / _MOST_HELD_OUT)]
    train = [entry for index, entry in enumerate(entries) if index not in held]
    scored = [entries[index] for index in held]
    return Transcribed(LazyUtterances(train, RATE), read_entries(scored, RATE), {_span(entry) for entry in scored})


def read_place(paths: Sequence[str | None], recognizer: PretrainedRecognizer | None, device: str) -> Place:
    """``paths`` are those of the noise, the recordings and the speech."""
    noise, recordings, speech = (None if path is None else Path(path).expanduser() for path in paths)
    # The user's own model may know too little of speech, and one that keeps singing also keeps some music.
    detector = FrontEnd.pretrained(name="general").to(device)
    transcribed = None
    noises = []
    sources = []
    if noise is not None:
        sources = _sources(noise, "noise")
        noises = _given_noise(sources, noise, detector)
    if recordings is not None:
        spoken = _sources(recordings, "recordings")
        if recognizer is not None:
            transcribed = _transcribed(recordings, recognizer)
            spoken = [source for source in spoken if _span(source) not in transcribed.held_out_spans]
        pauses = _noise_in_pauses(spoken, recordings, detector)
        say(f"Found {_seconds(pauses):.0f} s of noise in the pauses of {recordings}")
        noises += pauses
        sources += spoken
    if _seconds(noises) >= _LEAST_NOISE_SECONDS:
        return Place(_mixing(noises, _speech(speech), _nyquist(sources)), transcribed)
    if transcribed is None:
        raise ValueError(
            f"the pauses of {recordings} hold under {_LEAST_NOISE_SECONDS} s of noise; give more recordings, "
            "or the noise alone"
        )
    return Place(None, transcribed)
