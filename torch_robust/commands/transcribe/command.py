"""Its options, and where its transcripts go."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch

from torch_robust._utils import checks, processes
from torch_robust._utils.console import complain
from torch_robust._utils.devices import choose_device
from torch_robust._utils.files import atomic
from torch_robust.commands.transcribe.decoding import Transcription
from torch_robust.commands.transcribe.formats import FORMATS, Transcribed
from torch_robust.commands.transcribe.targets import plan
from torch_robust.commands.transcribe.transcribers import Pretrained, Trained
from torch_robust.data.inputs import Source
from torch_robust.recognition.pretrained.recognizer import PretrainedRecognizer

DEFAULT_RECOGNIZER = "openai/whisper-small"
_ROUND = 256  # Recordings for each process, after which their transcripts are gathered.


def _gathered(transcription: Transcription, sources: Sequence[Source]) -> Iterator[tuple[int, Transcribed]]:
    """Each process takes a stretch of every round."""
    count = processes.world_size()
    for first in range(0, len(sources), count * _ROUND):
        size = min(count * _ROUND, len(sources) - first)
        start, stop = (first + size * edge // count for edge in (processes.rank(), processes.rank() + 1))
        own = [(start + row, transcribed) for row, transcribed in transcription.transcribed(sources[start:stop])]
        yield from itertools.chain(*processes.gather(own))


def _delivered(text: str, source: Source, target: Path | None) -> bool:
    if target is None:
        print(text, end="", flush=True)
        return True
    try:
        with atomic(target) as temporary:
            temporary.write_text(text, "utf-8")
    except OSError as error:
        complain(source.name, error)
        return False
    return True


@torch.no_grad()
def transcribe_files(
    files: Sequence[str],
    model: Path | None,
    method: str | None,
    device: str,
    recognizer: str | None = None,
    front_end: str | None = None,
    dry: float | None = None,
    language: str | None = None,
    batch_size: int | None = None,
    track: int | None = None,
    skip_pauses: bool = True,
    channels: str | None = None,
    file_format: str | None = None,
    output: Path | None = None,
    overwrite: bool = False,
) -> int:
    """Print or write each readable recording's words, name the others on standard error, and return the exit status."""
    device = choose_device(device)
    flags = {"--front-end": front_end, "--dry": dry, "--language": language, "--batch-size": batch_size}
    flags |= {"--keep-pauses": None if skip_pauses else 1, "--channels": channels, "--format": file_format}
    if model is not None and (given := [flag for flag, value in flags.items() if value is not None]):
        raise ValueError(f"{' and '.join(given)} can go with --recognizer, but not with --model")
    if model is None and method is not None:
        raise ValueError("--method picks among the methods of an experiment; give that run's folder as --model")
    if output is not None and file_format is None:
        raise ValueError("--output needs --format json, srt or vtt; plain text goes to standard output")
    size = None if batch_size is None else checks.integer("--batch-size", batch_size)
    if track is not None:
        checks.integer("--track", track, 0)
    with processes.reserving(output) if output else contextlib.nullcontext():
        jobs, failures = processes.from_first(lambda: plan(files, output, str(file_format), overwrite))
        if file_format in ("srt", "vtt") and output is None and len(jobs) > 1:
            raise ValueError(f"subtitles for {len(jobs)} recordings need a folder; add --output DIR")
        if not jobs:
            return 1
        transcriber: Trained | Pretrained
        if model is not None:
            transcriber = Trained(model, method, device)
        else:
            module = PretrainedRecognizer(recognizer or DEFAULT_RECOGNIZER, language=language, skip_pauses=skip_pauses)
            transcriber = Pretrained(module.to(device), front_end, dry, size)
        timed = file_format is not None
        transcription = Transcription(transcriber, torch.device(device), track, channels or "auto", timed)
        run = Transcription.transcribed if processes.world_size() == 1 else _gathered
        done = 0
        for row, found in run(transcription, [source for source, _ in jobs]):
            done += processes.rank() > 0 or _delivered(FORMATS[file_format or "text"](found), *jobs[row])
        processes.gather(None)  # When one process fails, torchrun stops the others, so none ends before all is out.
    return int(done < len(jobs) + failures)
