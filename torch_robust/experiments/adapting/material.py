"""The user's noise, recordings and clean speech: read, checked, and split for training and for holding out."""

import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._utils.console import progress, say
from torch_robust.data.corpora import Utterance
from torch_robust.data.inputs import Source, SourceReader, sources_in
from torch_robust.data.manifests.entries import Entry
from torch_robust.data.manifests.reading import is_manifest, read_manifest
from torch_robust.data.manifests.utterances import LazyUtterances, read_entries
from torch_robust.data.mixing import active_power, pauses_of
from torch_robust.data.noises import seeded
from torch_robust.data.read_speech import RATE
from torch_robust.experiments.feeding.sounds import background_decibels, clean_speech, trimmed
from torch_robust.experiments.schema import Adaptation
from torch_robust.frontends.base import FrontEnd
from torch_robust.frontends.loading import RECOMMENDED, load_front_end, packaged_folder
from torch_robust.recognition.pretrained.recognizer import PretrainedRecognizer
from torch_robust.recognition.pretrained.windows import MovingWindow

_PARTS = 5  # One is held out.
_PIECE_SECONDS = 30
_MOST_SECONDS = 3600  # More than a run can use, and it bounds the memory.
_SILENT_POWER = 1e-9  # That of the last bit of 16.
_LEAST_NOISE_SECONDS = 2
_LEAST_SPEECH_SECONDS = 5
_SPEECH_SHARE = 0.35  # Of its energy, a front end keeps under 0.1 of most noise, and over 0.5 of speech at 5 dB.
_CLEAN_DECIBELS = 25


class Mixing(NamedTuple):
    """What scenes are made of. The noise is one waveform for each side."""

    speech: list[Tensor]
    noise: Tensor
    held_out_speech: list[Tensor]
    held_out_noise: Tensor


class Transcribed(NamedTuple):
    train: LazyUtterances
    held_out: list[Utterance]


class Material(NamedTuple):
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
    window = MovingWindow(reader.blocks(source), _PIECE_SECONDS * RATE)
    while True:
        piece, is_last = window.look()
        yield piece - piece.mean()
        if is_last:
            return
        window.advance(len(piece))


def _read(path: Path, what: str) -> list[Tensor]:
    """A file, a folder or a manifest, as pieces that are not silent."""
    if not path.exists():
        raise FileNotFoundError(f"the {what} {path} cannot be found")
    try:
        sources = sources_in(str(path))
    except ValueError as error:
        raise ValueError(f"cannot read the {what} {path}: {error}") from None
    # Files are taken in a fixed random order, so that the hour that is read comes from all over a large folder.
    sources.sort(key=lambda source: (seeded(source.path.name).initial_seed(), source.path, source.start))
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


def _cleaned(front_end: FrontEnd, piece: Tensor) -> Tensor:
    return front_end.enhance(piece[None].to(front_end.front_end.window.device), dry=0.0)[0].cpu()


def _at_unit_power(noise: Tensor) -> Tensor:
    return noise / noise.square().mean().sqrt()


def _given_noise(path: Path, front_end: FrontEnd) -> list[Tensor]:
    """Recordings of a place. Stretches with a talker are left out, since a model would learn to remove speech."""
    pieces = _read(path, "noise")
    if (seconds := _seconds(pieces)) < _LEAST_NOISE_SECONDS:
        raise ValueError(f"{path} has {seconds:.1f} s of noise; give at least {_LEAST_NOISE_SECONDS} s, or a minute")
    noises = []
    for piece in pieces:
        count = max(1, len(piece) // (2 * RATE))
        pairs = zip(piece.tensor_split(count), _cleaned(front_end, piece).tensor_split(count), strict=True)
        kept = [part for part, speech in pairs if speech.square().sum() < _SPEECH_SHARE * part.square().sum()]
        if kept:
            noises.append(_at_unit_power(torch.cat(kept)))
    lost = seconds - _seconds(noises)
    if lost > seconds / 2 or seconds - lost < _LEAST_NOISE_SECONDS:
        raise ValueError(
            f"{lost:.0f} of the {seconds:.0f} s in {path} are speech or silence, but noise must be recorded with "
            "nobody talking; give noisy speech as the recordings"
        )
    if lost > 0.1:
        say(f"Leaving out {lost:.0f} of the {seconds:.0f} s in {path}, which are speech or silence")
    return noises


def _noise_in_pauses(path: Path, front_end: FrontEnd) -> list[Tensor]:
    """The noise of recordings, wherever their cleaned speech pauses."""
    noises = []
    for piece in progress(_read(path, "recordings"), "Finding pauses"):
        speech = _cleaned(front_end, piece)
        is_all_noise = active_power(speech, RATE) < 0.01 * piece.square().mean()
        noise = piece if is_all_noise else pauses_of(piece, RATE, speech)
        if len(noise) and noise.square().mean() > _SILENT_POWER:
            noises.append(_at_unit_power(noise))
    return noises


def _speech(path: Path | None) -> list[Tensor]:
    """Clean utterances at unit power: the user's, or one sentence by each of some 200 LibriSpeech speakers."""
    if path is None:
        try:
            return clean_speech("librispeech_voices")
        except (ValueError, OSError) as error:
            raise ValueError(f"cannot fetch clean speech to mix with the noise, so give your own: {error}") from None
    pieces = _read(path, "speech")
    if (seconds := _seconds(pieces)) < _LEAST_SPEECH_SECONDS:
        raise ValueError(f"{path} has {seconds:.1f} s of speech; give at least {_LEAST_SPEECH_SECONDS} s, or an hour")
    if torch.tensor([background_decibels(piece) for piece in pieces]).median() < _CLEAN_DECIBELS:
        say(f"warning: the speech in {path} is noisy or never pauses, and the model will learn to keep any noise in it")
    if len(pieces) < _PARTS:
        pieces = list(torch.cat(pieces).tensor_split(_PARTS))
    return [trimmed(piece, RATE // 6) for piece in pieces if piece.std() > 0]


def _mixing(noises: Sequence[Tensor], speech: Sequence[Tensor]) -> Mixing:
    """Every fifth utterance is held out, and every fifth stretch of the noise, each of up to 4 s."""
    stretches = torch.cat(list(noises)).tensor_split(_PARTS * math.ceil(_seconds(noises) / (4 * _PARTS)))
    train_noise, held_out_noise = _split(stretches)
    train_speech, held_out_speech = _split(speech)
    return Mixing(train_speech, torch.cat(train_noise), held_out_speech, torch.cat(held_out_noise))


def _usable(entries: Sequence[Entry], longest: int) -> list[Entry]:
    """The noisy side of each row, if the recogniser can take it at once."""
    outlines = LazyUtterances(entries, RATE).outlines
    usable = []
    for entry, outline in zip(entries, outlines, strict=True):
        if RATE // 10 <= outline.samples <= longest:
            usable.append(entry._replace(path=entry.noisy or entry.path, noisy=None))
            usable[-1].channel = entry.channel
    if left_out := len(entries) - len(usable):
        say(f"Leaving out {left_out} transcripts, whose audio is under 0.1 s or over {longest // RATE} s")
    return usable


def _transcribed(path: Path, longest: int) -> Transcribed:
    if path.exists() and not (is_manifest(path) or any(path.glob("metadata.*"))):
        raise ValueError(f"a recogniser needs transcripts, but {path} is no manifest; give one, or no recogniser")
    entries = _usable(read_manifest(path), longest)
    if (count := sum(bool(entry.words) for entry in entries)) < _PARTS:
        raise ValueError(f"{path} has {count} usable utterances with words; give at least {_PARTS}, or ten minutes")
    held = _held_out(len(entries))
    train = [entry for index, entry in enumerate(entries) if index not in held]
    # Each is scored at every checkpoint, so a large manifest holds out no more than 40.
    scored = [entries[index] for index in held[:: math.ceil(len(held) / 40)]]
    return Transcribed(LazyUtterances(train, RATE), read_entries(scored, RATE))


def read_material(recipe: Adaptation, recognizer: PretrainedRecognizer | None, device: str) -> Material:
    paths = recipe.noise, recipe.recordings, recipe.speech
    noise, recordings, speech = (None if path is None else Path(path).expanduser() for path in paths)
    transcribed = None
    if recognizer is not None and recordings is not None:
        transcribed = _transcribed(recordings, recognizer.backend.window)
    # The user's own model may know too little of speech to tell it from noise.
    detector = load_front_end(packaged_folder(RECOMMENDED, RATE)).to(device)
    noises = [] if noise is None else _given_noise(noise, detector)
    if recordings is not None:
        pauses = _noise_in_pauses(recordings, detector)
        say(f"Found {_seconds(pauses):.0f} s of noise in the pauses of {recordings}")
        noises += pauses
    if _seconds(noises) >= _LEAST_NOISE_SECONDS:
        return Material(_mixing(noises, _speech(speech)), transcribed)
    if transcribed is None:
        raise ValueError(
            f"the pauses of {recordings} hold under {_LEAST_NOISE_SECONDS} s of noise; give more recordings, "
            "or the noise alone"
        )
    return Material(None, transcribed)
