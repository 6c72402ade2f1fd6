"""The ``transcribe`` command."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch
from torch import Tensor

from torch_robust._utils import checks, processes
from torch_robust._utils.console import complain, progress, say
from torch_robust._utils.devices import choose_device
from torch_robust._utils.text import one_line
from torch_robust.commands.models import chosen_front_end
from torch_robust.data.batches import Batches
from torch_robust.data.corpora import Utterance
from torch_robust.data.inputs import Source, list_sources, read_ahead
from torch_robust.evaluation.clips import RATE, Clips
from torch_robust.evaluation.long_audio import LongRecording
from torch_robust.evaluation.systems import companion_front_end
from torch_robust.evaluation.transcribing import Pool, clip_or_long, pool_seconds, pool_texts, pools
from torch_robust.frontends.base import dry_share
from torch_robust.frontends.loading import RECOMMENDED
from torch_robust.recognition.pretrained.recognizer import PretrainedRecognizer

DEFAULT_RECOGNIZER = "openai/whisper-small"
_ROUND = 256  # Recordings for each process, after which their lines are gathered.
_WHISPER_BASE_WIDTH = 512


class _Trained:
    """A recogniser that an experiment trained."""

    size = 1

    def __init__(self, folder: Path, method: str | None, device: str) -> None:
        from torch_robust.experiments.model import Model  # It brings in Hydra and every method.

        model = Model.load(folder)
        self.front_end = model.front_end.to(device)
        self.sample_rate = self.front_end.sample_rate
        self.system = model.strongest() if method is None else model.system(method)
        if self.system.oracle:
            raise ValueError(
                f"{method} is an oracle method: it needs the speech and the noise apart, so it cannot transcribe files"
            )

    def take(self, blocks: Iterator[Tensor]) -> Tensor:
        return torch.cat(list(blocks))

    def texts(self, pool: Pool) -> list[str]:
        assert isinstance(pool, Clips)
        waveforms = pool.waveforms
        utterances = [Utterance("", waveform, (), speaker=str(index)) for index, waveform in enumerate(waveforms)]
        hypotheses = self.system.transcribe(Batches(utterances, self.front_end))
        # Digital silence lies far outside every model, where some word may happen to score best.
        return [
            " ".join(words) if waveform.any() else "" for waveform, words in zip(waveforms, hypotheses, strict=True)
        ]


def _gains_from_cleaning(recognizer: PretrainedRecognizer) -> bool:
    """In the read-speech benchmark, the gain shrinks as Whisper grows."""
    config = recognizer.model.config
    return config.model_type != "whisper" or config.d_model <= _WHISPER_BASE_WIDTH


class _Pretrained:
    """Whisper or a CTC model, behind a front end or none."""

    sample_rate = RATE
    take = staticmethod(clip_or_long)

    def __init__(
        self, recognizer: PretrainedRecognizer, front_end: str | None, dry: float | None, size: int | None
    ) -> None:
        self.recognizer = recognizer
        self.size = size
        self.dry = dry
        name = recognizer.name + (f" in {recognizer.language}" if recognizer.language else "")
        advice = ""
        if front_end is None and (front_end := companion_front_end(recognizer.name)):
            advice = ", which it was trained with"
        if front_end is None:
            gains = _gains_from_cleaning(recognizer)
            front_end = RECOMMENDED if gains or dry is not None else "none"
            advice = f", since cleaning {'helps' if gains else 'hardly helps'} such recognisers in our benchmark"
            advice += "; torch-robust compare measures it on your audio"
        if front_end == "none":
            self.front_end = None
            say(f"Transcribing with {name} and no front end{advice}")
        else:
            self.front_end = chosen_front_end(front_end, RATE).to(recognizer.model.device)
            share = dry_share(self.front_end, dry)
            say(f"Transcribing with {name} behind {front_end} at dry {share:g}{advice}")

    def texts(self, pool: Pool) -> list[str]:
        return pool_texts(pool, self.recognizer, self.front_end, self.dry, self.size)


def _lines(transcriber: _Trained | _Pretrained, sources: Sequence[Source], pool: Pool) -> list[str]:
    try:
        texts = transcriber.texts(pool)
    except Exception as error:
        if isinstance(pool, Clips) and len(sources) > 1:  # One by one, to find the recording that is at fault.
            pairs = zip(sources, pool.waveforms, strict=True)
            return list(itertools.chain(*(_lines(transcriber, [source], Clips([clip])) for source, clip in pairs)))
        complain(sources[0].name, error)
        return []
    return [f"{one_line(it.name)}\t{one_line(' '.join(text.split()))}" for it, text in zip(sources, texts, strict=True)]


def _transcribed(
    transcriber: _Trained | _Pretrained, sources: Sequence[Source], track: int | None, device: torch.device
) -> Iterator[str]:
    def readable(recordings: Iterator[Iterator[Tensor]]) -> Iterator[tuple[int, Tensor | LongRecording]]:
        for index, blocks in zip(progress(range(len(sources)), "Transcribing"), recordings, strict=True):
            try:
                yield index, transcriber.take(blocks)
            except Exception as error:
                complain(sources[index].name, error)

    with contextlib.closing(read_ahead(sources, transcriber.sample_rate, pool_seconds(device), track)) as recordings:
        for indices, pool in pools(readable(recordings), device, transcriber.size):
            yield from _lines(transcriber, [sources[index] for index in indices], pool)


def _gathered(
    transcriber: _Trained | _Pretrained, sources: Sequence[Source], track: int | None, device: torch.device
) -> Iterator[str]:
    """Each process takes a stretch of every round."""
    count = processes.world_size()
    for first in range(0, len(sources), count * _ROUND):
        each = sources[first : first + count * _ROUND]
        share = each[len(each) * processes.rank() // count : len(each) * (processes.rank() + 1) // count]
        yield from itertools.chain(*processes.gather(list(_transcribed(transcriber, share, track, device))))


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
) -> int:
    """Print each readable recording's words, name the others on standard error, and return the exit status."""
    device = choose_device(device)
    if model is not None and any(option is not None for option in (front_end, dry, language, batch_size)):
        raise ValueError("--front-end, --dry, --language and --batch-size go with --recognizer, not with --model")
    if model is None and method is not None:
        raise ValueError("--method picks among the methods of an experiment; give that run's folder as --model")
    size = None if batch_size is None else checks.integer("--batch-size", batch_size)
    if track is not None:
        checks.integer("--track", track, 0)
    sources, failures = processes.from_first(lambda: list_sources(files))
    transcriber: _Trained | _Pretrained
    if model is not None:
        transcriber = _Trained(model, method, device)
    else:
        pretrained = PretrainedRecognizer(recognizer or DEFAULT_RECOGNIZER, language=language).to(device)
        transcriber = _Pretrained(pretrained, front_end, dry, size)
    lines = _transcribed if processes.world_size() == 1 else _gathered
    done = 0
    for line in lines(transcriber, sources, track, torch.device(device)):
        done += 1
        if processes.rank() == 0:
            print(line, flush=True)
    processes.gather(None)  # When one process fails, torchrun stops the others, so none ends before all is printed.
    return int(done < len(sources) + failures)
