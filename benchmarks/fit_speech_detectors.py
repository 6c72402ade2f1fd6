"""Fit the detectors behind ``speech_probability``, and write them into the package.

    python benchmarks/fit_speech_detectors.py [--cache DIR] [KIND ...]

Each learns from what several front ends make of training speech and noise. A scale and an offset of its logits are
then fitted on the dev speakers, noises and rooms (Platt scaling), with the first of those front ends.
"""

import argparse
import itertools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import held_out
import safetensors.torch
import torch
from sklearn.linear_model import LogisticRegression
from talk_scenes import HOP, spoken, sung, talk, whispered
from torch import Generator, Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from torch_robust import MelFrontEnd, RobustFrontEnd
from torch_robust.data import read_speech
from torch_robust.data.audio import read_audio
from torch_robust.data.mixing import excerpt, handset, pick, uniform
from torch_robust.data.noises import at_unit_power, load_noises, random_equalizer, seeded, varied_noise
from torch_robust.data.read_speech import RATE
from torch_robust.environment import SpectralSubtraction
from torch_robust.frontends import speech_detector
from torch_robust.frontends.stream_state import StreamState

# How many of the training scenes each front end cleans. The first also cleans the melodies and the dev scenes.
KINDS = {
    "spectral": {"general-v2": 1600, "general": 400},
    "causal": {"live-v2": 1600, "live": 400},
    "mel": {"small": 600, "subtraction": 1000},
}
SECONDS = 8
SCENES = {"train": 2000, "melodies": 500, "dev": 240}
WIDTH = 32
STEPS = 3000
_NOISES = "blanket", "ambientsounds", "soundscapes", "town", "freesound_samples", "esc10", "sonic_pi"


class Material(NamedTuple):
    speech: list[Tensor]
    noises: list[Tensor]
    music: list[Tensor]
    rooms: list[Tensor]


def _is_clean(speech: Tensor) -> bool:
    """Or its background would be labelled as speech."""
    powers = speech.unfold(0, 2 * HOP, HOP).var(1)
    return bool(powers.quantile(0.9) > 1000 * powers.quantile(0.05))


def _read(collection: str, most: int) -> list[Tensor]:
    files = read_speech.training_files(collection)
    waveforms = (read_audio(file, RATE) for file in files[:: max(1, len(files) // most)])
    return [waveform for waveform in waveforms if waveform.any()]


def material(split: str) -> Material:
    if split == "dev":
        noises = held_out.dev_noises()
        speech = [item.waveform for item in held_out.sentences("dev") + held_out.learner_sentences("dev")[::5]]
        music = [noises["jazz_guitar"]]
        return Material(list(filter(_is_clean, speech)), list(noises.values()), music, held_out.held_out_rooms("dev"))
    learners = [item.waveform for item in held_out.learner_sentences("train")[::12]]
    speech = learners + _read("librispeech_voices", 250) + _read("common_voice", 300) + _read("picovoice", 60)
    street = load_noises(["noise:train/cafe", "noise:train/street", "noise:train/machine", "noise:extra"], RATE, split)
    noises = [*itertools.chain(*(_read(name, 200) for name in _NOISES)), *15 * list(street.values())]
    responses = [held_out.from_direct_sound(response)[:RATE] for response in _read("rooms", 100)]
    return Material(list(filter(_is_clean, speech)), noises, _read("helland", 20) + 3 * [street["strings"]], responses)


def _background(sounds: Material, generator: Generator) -> Tensor:
    length = SECONDS * RATE
    kind = pick(20, generator)
    if kind == 0:
        crowd = [sounds.speech[pick(len(sounds.speech), generator)] for _ in range(8 + pick(16, generator))]
        return at_unit_power(sum(at_unit_power(excerpt(talker, length, generator)) for talker in crowd))
    if kind == 1:  # Sparse steps of the lowest bit.
        return at_unit_power((uniform(0.15, 1, generator) * torch.randn(length, generator=generator)).round())
    recordings = sounds.music if kind < 8 else sounds.noises
    if kind % 2:
        return varied_noise(recordings, length, RATE, generator)
    # At another speed, since the front ends know these recordings too well.
    speed = 2 ** uniform(-0.6, 0.6, generator)
    piece = excerpt(recordings[pick(len(recordings), generator)], int(speed * length), generator)
    stretched = nn.functional.interpolate(piece[None, None], length, mode="linear")[0, 0]
    return random_equalizer(stretched, RATE, (-3, 3), generator)


def _melody(sounds: Material, generator: Generator) -> Tensor:
    """One instrument in a voice's range, plucked or blown. The front ends take much of that for singing."""
    length = SECONDS * RATE
    result = torch.zeros(length + 2 * RATE)
    harmonics = torch.arange(1.0, 21)[:, None]
    timbre = torch.rand(20, 1, generator=generator) ** uniform(0.3, 2, generator) * harmonics ** -uniform(
        0.5, 2, generator
    )
    lowest = 2 ** uniform(6.3, 8.7, generator)
    beat = int(RATE * 2 ** uniform(-3.2, -1.2, generator))
    is_plucked = pick(4, generator) > 0
    decay = 2 ** uniform(0, 3, generator) * is_plucked * harmonics ** uniform(0, 1, generator)
    overhang = int(RATE * uniform(0.02, 0.5 if is_plucked else 0.1, generator))
    chord = (1, 1, 3)[pick(3, generator)]
    start = 0
    while start < length:
        duration = beat * (1 + pick(3, generator))
        seconds = torch.arange(duration + overhang) / RATE
        envelope = (seconds / (0.004 if is_plucked else 0.03)).clamp_max(1) * (seconds.flip(0) / 0.03).clamp_max(1)
        for _ in range((1 + pick(chord, generator)) * (pick(8, generator) > 0)):
            hertz = harmonics * lowest * 2 ** (pick(15, generator) / 12)
            partials = timbre * (hertz < RATE / 2) * (-(decay * seconds).clamp_max(20)).exp()
            note = (partials * (2 * torch.pi * hertz * seconds).sin()).sum(0)
            result[start : start + len(note)] += uniform(0.3, 1, generator) * envelope * note
        start += duration
    music = random_equalizer(result[:length], RATE, (-3, 3), generator)
    if pick(2, generator):
        music = at_unit_power(held_out.reverberant(music, sounds.rooms[pick(len(sounds.rooms), generator)]))
    return music + 10 ** uniform(-3, -0.7, generator) * varied_noise([], length, RATE, generator)


def scene(
    sounds: Material, background: Callable[[Material, Generator], Tensor], generator: Generator
) -> tuple[Tensor, Tensor]:
    voice = (whispered, sung, *5 * [spoken])[pick(7, generator)]
    spread_db = max(0, uniform(-40, 25, generator))
    speech, labels = talk(sounds.speech, SECONDS, generator, voice, spread_db)
    if pick(3, generator) == 0:
        speech = held_out.reverberant(speech, sounds.rooms[pick(len(sounds.rooms), generator)])
    if pick(6, generator) == 0:
        speech = 0 * speech
        labels = torch.zeros_like(labels)
    snr = uniform(15, 60, generator) if pick(4, generator) == 0 else uniform(-8, 15, generator)
    noisy = speech + 10 ** (-snr / 20) * background(sounds, generator) * (pick(25, generator) > 0)
    if pick(8, generator) == 0:
        noisy = handset(noisy, RATE)
    if pick(8, generator) == 0:  # A muted stretch.
        start = pick(len(labels), generator)
        end = start + pick(200, generator)
        noisy[start * HOP : end * HOP] = 0
        labels[start:end] = False
    return 0.05 * at_unit_power(noisy), labels


def _cached(path: Path, compute: Callable[[], Any]) -> Any:
    if not path.exists():
        torch.save(compute(), path)
    return torch.load(path, mmap=True)


def scenes(split: str, cache: Path) -> list[Tensor]:
    def drawn() -> list[Tensor]:
        sounds = material(split)
        background = _melody if split == "melodies" else _background
        pairs = [scene(sounds, background, seeded("speech detector", split, index)) for index in range(SCENES[split])]
        return [torch.stack(part) for part in zip(*pairs, strict=True)]

    return _cached(cache / f"{split}.pt", drawn)


@torch.no_grad()
def features_of(name: str, waveforms: Tensor) -> Tensor:
    if name == "subtraction":
        front_end = RobustFrontEnd(MelFrontEnd(), SpectralSubtraction())
    else:
        front_end = RobustFrontEnd.pretrained(name=name)
    filters = speech_detector.band_filters()
    features = []
    for noisy in waveforms.split(2):
        history = StreamState() if front_end.causal else None
        features.append(
            speech_detector.detector_features(front_end.enhance(noisy, dry=0), noisy, HOP, filters, history)
        )
    return torch.cat(features)


def logits_of(features: Tensor, weights: dict[str, Tensor], kind: str) -> Tensor:
    mask = torch.ones_like(features[..., :1])
    return speech_detector.detector_logits(features, mask, weights, StreamState() if kind == "causal" else None)


def fitted(features: Tensor, labels: Tensor, kind: str) -> dict[str, Tensor]:
    torch.manual_seed(0)
    layers = {"first": nn.Linear(features.shape[-1], WIDTH), "last": nn.Linear(WIDTH, 1)}
    layers |= {f"dilation{dilation}": nn.Linear(3 * WIDTH, WIDTH) for dilation in speech_detector.DILATIONS}
    weights = {name.replace(".", "_"): weight for name, weight in nn.ModuleDict(layers).named_parameters()}
    optimizer = torch.optim.AdamW(weights.values(), weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.006, total_steps=STEPS, pct_start=0.1)
    for _ in range(STEPS):
        batch = torch.randint(len(features), (16,))
        optimizer.zero_grad()
        binary_cross_entropy_with_logits(logits_of(features[batch], weights, kind), labels[batch].float()).backward()
        nn.utils.clip_grad_norm_(weights.values(), 1.0)
        optimizer.step()
        schedule.step()
    return {name: weight.detach() for name, weight in weights.items()}


def calibrate(weights: dict[str, Tensor], features: Tensor, labels: Tensor, kind: str) -> None:
    logits = logits_of(features, weights, kind)
    platt = LogisticRegression(C=1e6).fit(logits.reshape(-1, 1), labels.flatten())
    scale = platt.coef_.item()
    offset = platt.intercept_.item()
    weights["last_weight"].mul_(scale)
    weights["last_bias"].mul_(scale).add_(offset)
    loss = binary_cross_entropy_with_logits(scale * logits + offset, labels.float())
    print(f"{kind}: dev loss {loss:.4f} with a scale of {scale:.2f} and an offset of {offset:.2f}", flush=True)


def fit(kind: str, cache: Path) -> None:
    def features(name: str, split: str, waveforms: Tensor) -> Tensor:
        return _cached(cache / f"{split}-{name}.pt", lambda: features_of(name, waveforms))

    counts = KINDS[kind]
    waveforms, labels = scenes("train", cache)
    shares = waveforms[: sum(counts.values())].split(list(counts.values()))
    inputs = [features(name, "train", share) for name, share in zip(counts, shares, strict=True)]
    first, *_ = counts
    waveforms, melody_labels = scenes("melodies", cache)
    inputs.append(features(first, "melodies", waveforms))
    weights = fitted(torch.cat(inputs), torch.cat([labels[: sum(counts.values())], melody_labels]), kind)
    waveforms, labels = scenes("dev", cache)
    calibrate(weights, features(first, "dev", waveforms), labels, kind)
    halves = {name: weight.half() for name, weight in weights.items()}
    (speech_detector.WEIGHTS_FOLDER / f"{kind}.safetensors").write_bytes(safetensors.torch.save(halves))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("kinds", nargs="*", default=list(KINDS))
    parser.add_argument("--cache", type=Path, help="a folder that keeps the scenes and features for another run")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        for each in arguments.kinds:
            fit(each, arguments.cache or Path(temporary))
