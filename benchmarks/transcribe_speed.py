"""The time that ``transcribe`` takes on a folder, as a multiple of that of Transformers' own pipeline.

    python benchmarks/transcribe_speed.py

All read the same files, load the model, and decode greedily in batches of eight on one core. The runs take turns,
and the fastest of each counts.
"""

import argparse
import contextlib
import io
import tempfile
import time
from functools import partial
from pathlib import Path

import soundfile
import torch
import transformers

from torch_robust import cli
from torch_robust.data import read_speech
from torch_robust.frontends.loading import RECOMMENDED

BATCH_SIZE = 8


def with_pipeline(name: str, folder: Path) -> None:
    pipeline = transformers.pipeline("automatic-speech-recognition", name, device="cpu")
    options = {"generate_kwargs": {"language": "en", "num_beams": 1}} if "whisper" in name else {}
    waveforms = [soundfile.read(file, dtype="float32")[0] for file in sorted(folder.iterdir())]
    pipeline(waveforms, batch_size=BATCH_SIZE, **options)


def with_transcribe(name: str, folder: Path, front_end: str) -> None:
    options = ["--recognizer", name, "--front-end", front_end, "--batch-size", str(BATCH_SIZE), "--device", "cpu"]
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        status = cli.main(["transcribe", str(folder), "--language", "en", *options])
    if status:
        raise SystemExit(f"transcribe failed with {name}")


def main(names: list[str], sentences: int, repeats: int) -> None:
    torch.set_num_threads(1)
    transformers.logging.set_verbosity_error()
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for item in read_speech.sentences("dev")[:sentences]:
            soundfile.write(folder / f"{item.id}.flac", item.waveform, read_speech.RATE)
        for name in names:
            runs = {"pipeline": partial(with_pipeline, name, folder)}
            runs |= {choice: partial(with_transcribe, name, folder, choice) for choice in ("none", RECOMMENDED)}
            seconds = dict.fromkeys(runs, float("inf"))
            for label, run in repeats * list(runs.items()):
                start = time.perf_counter()
                run()
                seconds[label] = min(seconds[label], time.perf_counter() - start)
            ratios = ", ".join(f"{label} {value / seconds['pipeline']:.2f}" for label, value in seconds.items())
            print(f"{name}: {ratios} (the pipeline took {seconds['pipeline']:.1f} s)", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--recognizers", nargs="+", default=["openai/whisper-tiny", "facebook/wav2vec2-base-960h"])
    parser.add_argument("--sentences", type=int, default=16)
    parser.add_argument("--repeats", type=int, default=2)
    arguments = parser.parse_args()
    main(arguments.recognizers, arguments.sentences, arguments.repeats)
