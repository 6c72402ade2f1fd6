"""Render the demo's synthetic speech with espeak-ng: digits by each voice, a table of those takes, and a sentence."""

import csv
import io
import random
import subprocess

import numpy as np
import soundfile
import soxr

from torch_robust.data.corpora import DEMO_FOLDER, DIGITS
from torch_robust.evaluation.experiment.sample import TEXT

RATE = 8000
VOICES = "en-us+m1", "en-us+f2", "en-gb+m3", "en-gb+f4", "en-gb-scotland+m2", "en-029+f1"
SPLITS = ["train"] * 5 + ["dev"] + ["test"] * 2


def say(text: str, voice: str, speed: int, pitch: int, sample_rate: int = RATE) -> np.ndarray:
    command = ["espeak-ng", "--stdout", "-v", voice, "-s", str(speed), "-p", str(pitch), text]
    samples, rate = soundfile.read(io.BytesIO(subprocess.check_output(command)))
    loud = np.flatnonzero(np.abs(samples) > 0.01 * np.abs(samples).max())
    return soxr.resample(samples[loud[0] : loud[-1]], rate, sample_rate)


if __name__ == "__main__":
    chance = random.Random(0)
    DEMO_FOLDER.mkdir(parents=True, exist_ok=True)
    with (DEMO_FOLDER / "takes.csv").open("w", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["id", "path", "start", "end", "text", "speaker", "split"])
        for voice in VOICES:
            speaker = voice.replace("+", "-")
            takes = []
            position = 0
            for number, split in enumerate(SPLITS):
                for word in DIGITS:
                    takes.append(say(word, voice, chance.randint(150, 220), chance.randint(30, 70)))
                    span = position / RATE, (position + len(takes[-1])) / RATE
                    position += len(takes[-1])
                    table.writerow([f"{word}_{speaker}_{number}", f"{speaker}.wav", *span, word, speaker, split])
            soundfile.write(DEMO_FOLDER / f"{speaker}.wav", 0.7 * np.concatenate(takes), RATE, "ULAW")
    sentence = np.pad(say(TEXT, "en-us", 160, 50, 2 * RATE), RATE)
    soundfile.write(DEMO_FOLDER / "sentence.flac", 0.7 * sentence, 2 * RATE)
