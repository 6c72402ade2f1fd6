"""The speed of ``transcribe`` on short and on long files, with and without a front end, against Transformers.

    python benchmarks/transcribe_speed.py

All read the same dev sentences from files and decode greedily, with the model loaded beforehand. The pipeline runs at
each batch size, and on long files in windows too, and its best counts. The runs take turns, and the fastest of each
counts. On a CPU that is the processor time of one core.
"""

import argparse
import contextlib
import io
import itertools
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import held_out
import soundfile
import torch
import transformers

from torch_robust import cli
from torch_robust.data import read_speech
from torch_robust.frontends.loading import RECOMMENDED
from torch_robust.recognition import PretrainedRecognizer


def with_pipeline(pipeline: Callable, folder: Path, **options: object) -> None:
    pipeline([soundfile.read(file, dtype="float32")[0] for file in sorted(folder.iterdir())], **options)


def with_transcribe(recognizer: PretrainedRecognizer, folder: Path, front_end: str, device: str) -> None:
    with (
        mock.patch("torch_robust.commands.transcribe.command.PretrainedRecognizer", return_value=recognizer),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        if cli.main(["transcribe", str(folder), "--front-end", front_end, "--device", device]):
            raise SystemExit(f"transcribe failed with {recognizer.name}")


def contenders(name: str, folder: Path, options: argparse.Namespace) -> dict[str, Callable[[], None]]:
    recognizer = PretrainedRecognizer(name, language="en")
    dtype = torch.float32 if options.device == "cpu" else torch.float16
    pipeline = transformers.pipeline("automatic-speech-recognition", name, device=options.device, dtype=dtype)
    shared = {"generate_kwargs": {"language": "en", "num_beams": 1}} if "whisper" in name else {}
    runs = {
        choice: partial(with_transcribe, recognizer, folder, choice, options.device) for choice in ("none", RECOMMENDED)
    }
    windows = {"chunk_length_s": 30} if folder.name == "long" else {}
    for size in options.batch_sizes:
        runs[f"pipeline at {size}"] = partial(with_pipeline, pipeline, folder, batch_size=size, **shared, **windows)
    if windows and shared:
        runs["pipeline in sequence"] = partial(with_pipeline, pipeline, folder, return_timestamps=True, **shared)
    return runs


def write_files(root: Path, sentences: int, joined: int) -> float:
    """The same speech as short files and as long ones. It gives the seconds of either."""
    waveforms = [item.waveform for item in held_out.sentences("dev")[:sentences]]
    for kind, count in {"short": 1, "long": joined}.items():
        (root / kind).mkdir()
        for first in range(0, len(waveforms), count):
            soundfile.write(
                root / f"{kind}/{first}.flac", torch.cat(waveforms[first : first + count]), read_speech.RATE
            )
    return sum(map(len, waveforms)) / read_speech.RATE


def main(options: argparse.Namespace) -> None:
    torch.set_num_threads(1)
    transformers.logging.set_verbosity_error()
    clock = time.process_time if options.device == "cpu" else time.perf_counter
    with tempfile.TemporaryDirectory() as temporary:
        audio_seconds = write_files(Path(temporary), options.sentences, options.joined)
        for name, kind in itertools.product(options.recognizers, options.files):
            runs = contenders(name, Path(temporary) / kind, options)
            seconds = dict.fromkeys(runs, float("inf"))
            for label, run in options.repeats * list(runs.items()):
                start = clock()
                run()
                seconds[label] = min(seconds[label], clock() - start)
            speeds = ", ".join(f"{label} {audio_seconds / value:.1f}" for label, value in seconds.items())
            best = min(value for label, value in seconds.items() if label.startswith("pipeline"))
            print(f"{name}, {kind} files, times real time: {speeds}")
            ratios = seconds[RECOMMENDED] / seconds["none"], seconds[RECOMMENDED] / best
            print("  With the front end: {:.2f} of the time alone, {:.2f} of the pipeline".format(*ratios), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--recognizers", nargs="+", default=["openai/whisper-base", "facebook/wav2vec2-base-960h"])
    parser.add_argument("--files", nargs="+", choices=("short", "long"), default=["short", "long"])
    parser.add_argument("--sentences", type=int, default=16)
    parser.add_argument("--joined", type=int, default=8, help="sentences to a long file")
    parser.add_argument("--batch-sizes", type=int, nargs="+", default=[1, 4, 16], help="of the pipeline")
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--device", default="cpu")
    main(parser.parse_args())
