"""The commands that ``gpu.py`` runs as users would, and their material. None needs a network."""

import itertools
import shutil
import sys
from pathlib import Path

import soundfile
import torch

from torch_robust import data
from torch_robust.data.noises import seeded

RATE = 16000
COMMAND = sys.executable, "-m", "torch_robust"


def write_training_material(folder: Path) -> None:
    (folder / "digits").mkdir(parents=True)
    rows = []
    for index, item in enumerate(data.demo(RATE).train[:40]):
        soundfile.write(folder / f"digits/{index}.wav", item.waveform, RATE)
        rows.append(f"digits/{index}.wav,{' '.join(item.words)}")
    (folder / "digits.csv").write_text("\n".join(["path,text", *rows]))
    soundfile.write(folder / "noise.wav", 0.05 * torch.randn(60 * RATE, generator=seeded(0)), RATE)


def write_sentences(folder: Path, recordings: Path, hours: float) -> float:
    """Short recorded files that are copied until they last so long, and a manifest. Returns their seconds."""
    texts = dict(line.split(maxsplit=1) for line in (recordings / "transcripts.txt").read_text().splitlines())
    files = [file for file in sorted(recordings.rglob("*.flac")) if soundfile.info(file).duration < 10]
    (folder / "sentences").mkdir()
    rows = []
    total = 0.0
    for index, file in enumerate(itertools.cycle(files)):
        if total >= 3600 * hours:
            break
        shutil.copyfile(file, folder / f"sentences/{index}.flac")
        rows.append(f"sentences/{index}.flac\t{texts[file.stem]}")
        total += soundfile.info(file).duration
    (folder / "sentences.tsv").write_text("\n".join(["path\ttext", *rows[: len(files)]]))
    return total


def training(folder: Path, device: str, recognizer: str) -> dict[str, list[str]]:
    """A few steps of each kind."""
    digits = folder / "digits.csv"
    own = ["data=own", f"data.corpus.train={digits}"]
    hmm = ["prior.components=16", "recognizer.gaussians=1", "data.train_noises=[white]"]
    overrides = {
        "hybrid": [*hmm, "method=network_noise", "network.noise=recorded"],
        "discriminative": [
            *hmm,
            "method=algonquin_discriminative",
            "method.algonquin_discriminative.noise=recorded",
            "method.algonquin_discriminative.trainer.steps=3",
        ],
        "CTC": [*own, "method=ctc_through", "network.noise=recorded", "stages.clean.steps=3", "stages.noisy.steps=3"],
        "joint": ["experiment=joint", *own, "joint.noise=recorded", f"joint.recognizer={recognizer}"],
        "adaptation": [
            "experiment=adapt",
            f"adaptation.noise={folder / 'noise.wav'}",
            f"adaptation.speech={digits}",
            f"adaptation.perceptual_loss.recognizer={recognizer}",
        ],
        "front end": [
            "experiment=general-v2",
            "sounds=own",
            f"pretraining.speech=[{digits}]",
            "pretraining.hours=0.02",
            "pretraining.dev_scenes=2",
            "trainer.decay_steps=1",
            "pretraining.feature_steps=3",
            "pretraining.compile=false",
            "pretraining.perceptual_loss.first_step=1",
            f"pretraining.perceptual_loss.recognizer={recognizer}",
        ],
    }
    common = ["trainer.steps=3", "trainer.batch_size=2", f"device={device}"]
    return {
        f"train: {kind}": [*COMMAND, "train", *keys, *common, f"output_dir={folder}/trained-{index}"]
        for index, (kind, keys) in enumerate(overrides.items())
    }


def compare(folder: Path, device: str, recognizer: str) -> list[str]:
    options = ["--recognizer", recognizer, "--noise", str(folder / "noise.wav"), "--snr", "5", "--device", device]
    return [*COMMAND, "compare", str(folder / "sentences.tsv"), *options, "--output", str(folder / "compared")]


def enhance(folder: Path, device: str) -> list[str]:
    return [*COMMAND, "enhance", str(folder / "sentences"), "--device", device, "--output", str(folder / "enhanced")]
