"""``speech_probability`` beside Silero VAD, on held-out speakers, noises and rooms.

    python benchmarks/speech_detection.py [--split dev] [--front-ends NAME ...] [--files FILE ...]

It needs ``pip install --no-deps silero-vad``. Silero is also given the smoothing and the shift that suit it best
on dev. Frames within 0.1 s of an edge of speech are not scored, since labels differ there by convention.
"""

import argparse
import functools
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import held_out
import torch
from peers import RATE, package_file
from sklearn.metrics import roc_auc_score
from talk_scenes import HOP, spoken, sung, talk, whispered, widened
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torch_robust import RobustFrontEnd
from torch_robust.data.audio import read_audio
from torch_robust.data.mixing import excerpt
from torch_robust.data.noises import at_unit_power, load_noises, seeded

SCENES = 12
SECONDS = 20
LEVEL = 0.05
COLLAR = 5
MARGIN = 25  # Frames that are kept on either side of one above the threshold.
THRESHOLDS = 0.05, 0.1, 0.2, 0.5
Detector = Callable[[Tensor], Tensor]


class Condition(NamedTuple):
    background: str
    snr: float
    far: bool = False
    voice: Callable = spoken
    spread_db: float = 0.0


CONDITIONS = {
    "Clean": Condition("noise", 200),
    **{f"Noise, {snr} dB": Condition("noise", snr) for snr in (10, 5, 0, -5)},
    **{f"Music, {snr} dB": Condition("music", snr) for snr in (5, 0)},
    **{f"Far in a room, {snr} dB": Condition("noise", snr, far=True) for snr in (15, 5, 0)},
    "Turns 25 dB apart, 10 dB": Condition("noise", 10, spread_db=25),
    "Whispered, 10 dB": Condition("noise", 10, voice=whispered),
    "Sung, 10 dB": Condition("noise", 10, voice=sung),
}


@functools.cache
def backgrounds(split: str) -> dict[str, list[Tensor]]:
    if split == "dev":
        noises = held_out.dev_noises()
        music = [noises.pop("jazz_guitar")]
    else:
        noises = load_noises(["noise:test-b"], RATE, split)
        music = [noises.pop("music"), read_audio(held_out.files("held_out_orchestra")[0], RATE)]
    return {"noise": list(noises.values()), "music": music}


@functools.cache
def sentences(split: str) -> list[Tensor]:
    return [item.waveform for item in held_out.sentences(split)]


held_out_rooms = functools.cache(held_out.held_out_rooms)


def scenes(split: str, name: str) -> tuple[Tensor, Tensor]:
    condition = CONDITIONS[name]
    noises = backgrounds(split)[condition.background]
    waveforms = []
    labels = []
    for index in range(SCENES):
        generator = seeded("speech detection", split, name, index)
        speech, is_speech = talk(sentences(split), SECONDS, generator, condition.voice, condition.spread_db)
        if condition.far:
            speech = held_out.reverberant(speech, held_out_rooms(split)[index])
        noise = at_unit_power(excerpt(noises[index % len(noises)], len(speech), generator))
        waveforms.append(LEVEL * 10 ** (-condition.spread_db / 20) * (speech + 10 ** (-condition.snr / 20) * noise))
        labels.append(is_speech)
    return torch.stack(waveforms), torch.stack(labels)


def without_talker(split: str) -> dict[str, list[Tensor]]:
    sounds = {name.title(): [LEVEL * at_unit_power(each) for each in part] for name, part in backgrounds(split).items()}
    dither = torch.rand(2, 120 * RATE, generator=seeded("dither")).diff(dim=0)[0].round() / 32768
    return sounds | {"Dither": [dither], "Digital silence": [torch.zeros(120 * RATE)]}


def area_under_curve(probability: Tensor, labels: Tensor) -> float:
    scored = torch.stack([widened(row, COLLAR) != widened(~row, COLLAR) for row in labels])
    return roc_auc_score(labels[scored], probability[scored])


def silero() -> dict[str, Detector]:
    model = torch.jit.load(package_file("silero_vad", "data/silero_vad.jit")).eval()

    def raw(waveform: Tensor) -> Tensor:
        middles = torch.arange(-(-waveform.shape[1] // HOP)) * HOP + HOP // 2
        chunks = model.audio_forward(waveform, RATE)
        return chunks[:, (middles // 512).clamp_max(chunks.shape[1] - 1)]

    def adjusted(probability: Tensor, reach: int, shift: int) -> Tensor:
        return avg_pool1d(pad(probability, (reach - shift, reach + shift), "replicate"), 2 * reach + 1, 1)

    waveforms, labels = map(torch.cat, zip(*(scenes("dev", f"Noise, {snr} dB") for snr in (5, 0)), strict=True))
    probability = raw(waveforms)
    choices = itertools.product((0, 2, 5, 8, 12, 18), range(7))
    best = max(choices, key=lambda choice: area_under_curve(adjusted(probability, *choice), labels))
    print(f"Silero is averaged over {2 * best[0] + 1} frames, and moved {best[1]} earlier.\n")
    return {"Silero, smoothed": lambda waveform: adjusted(raw(waveform), *best), "Silero, as it streams": raw}


def ours(name: str) -> Detector:
    front_end = RobustFrontEnd.pretrained(name=name)
    return lambda waveform: torch.cat([front_end.speech_probability(row[None]).probability for row in waveform])


def calibration_error(probability: Tensor, labels: Tensor) -> float:
    """The mean distance between the probability and the share of speech, over ten bins."""
    bins = (10 * probability.flatten()).long().clamp_max(9)
    return float(torch.bincount(bins, (probability - labels.float()).flatten()).abs().sum() / labels.numel())


def left_out(probability: Tensor, counted: Tensor) -> str:
    """In percent of the ``counted`` frames, at each threshold."""
    dropped = (torch.stack([~widened(row >= threshold, MARGIN) for row in probability]) for threshold in THRESHOLDS)
    return " / ".join(f"{100 * each[counted].float().mean():.1f}" for each in dropped)


def table(title: str, columns: Sequence[str], rows: dict[str, list[str]]) -> None:
    print(f"| {title} |", " | ".join(columns), "|\n" + "|---" * (1 + len(columns)) + "|")
    print(*(f"| {name} | {' | '.join(cells)} |" for name, cells in rows.items()), "", sep="\n", flush=True)


@torch.no_grad()
def main(split: str, front_ends: list[str], files: list[Path]) -> None:
    detectors = {name: ours(name) for name in front_ends} | silero()
    labels = {}
    found = {}
    for name in CONDITIONS:
        waveforms, labels[name] = scenes(split, name)
        found[name] = [detect(waveforms) for detect in detectors.values()]
    areas = {name: [f"{area_under_curve(each, labels[name]):.4f}" for each in found[name]] for name in found}
    all_labels = torch.cat(list(labels.values()))
    errors = [calibration_error(torch.cat(parts), all_labels) for parts in zip(*found.values(), strict=True)]
    table("Area under the ROC curve", detectors, areas | {"Calibration error": [f"{each:.3f}" for each in errors]})

    lost = {name: [left_out(each, labels[name]) for each in found[name]] for name in found}
    for name, sounds in (without_talker(split) | {file.name: [read_audio(file, RATE)] for file in files}).items():
        joined = [torch.cat([detect(sound[None]) for sound in sounds], 1) for detect in detectors.values()]
        everywhere = torch.ones_like(joined[0], dtype=torch.bool)
        label = f"{name} alone, {everywhere.numel() * HOP // RATE} s"
        lost[label] = [f"{left_out(each, everywhere)} (mean {each.mean():.3f})" for each in joined]
    table(f"Percent left out at thresholds of {' / '.join(map(str, THRESHOLDS))}", detectors, lost)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--split", choices=["dev", "test"], default="test")
    parser.add_argument("--front-ends", nargs="*", default=["general-v2", "live-v2"])
    parser.add_argument("--files", nargs="*", type=Path, default=[], help="your own recordings, each scored whole")
    arguments = parser.parse_args()
    main(arguments.split, arguments.front_ends, arguments.files)
