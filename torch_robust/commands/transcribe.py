"""The ``transcribe`` command."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import torch
from torch import Tensor

from torch_robust._utils import checks, processes
from torch_robust._utils.console import complain, progress, say
from torch_robust._utils.devices import choose_device
from torch_robust._utils.text import one_line
from torch_robust.commands.models import chosen_front_end, companion_front_end
from torch_robust.data.batches import Batches
from torch_robust.data.corpora import Utterance
from torch_robust.data.inputs import Source, SourceReader, list_sources
from torch_robust.evaluation.transcribing import BATCH_SIZE, RATE, enhanced, enhanced_blocks, transcripts
from torch_robust.frontends.base import dry_share
from torch_robust.frontends.loading import RECOMMENDED
from torch_robust.recognition.pretrained.recognizer import PretrainedRecognizer

DEFAULT_RECOGNIZER = "openai/whisper-small"
_GROUP = 64  # Recordings in memory at once.
_WHISPER_BASE_WIDTH = 512


class _Trained:
    """A recogniser that an experiment trained."""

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

    def take(self, blocks: Iterator[Tensor]) -> Tensor | str:
        return torch.cat(list(blocks))

    def texts(self, waveforms: Sequence[Tensor]) -> list[str]:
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

    def __init__(self, recognizer: PretrainedRecognizer, front_end: str | None, dry: float | None, size: int) -> None:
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

    def take(self, blocks: Iterator[Tensor]) -> Tensor | str:
        """A short recording's samples, which wait for a batch, or else the text of a long one."""
        head = torch.zeros(0)
        for block in blocks:
            head = torch.cat([head, block])
            if len(head) > self.recognizer.backend.window:
                blocks = itertools.chain([head], blocks)
                if self.front_end is not None:
                    blocks = enhanced_blocks(self.front_end, blocks, self.dry)
                return self.recognizer._transcribe_blocks(block.to(self.recognizer.model.device) for block in blocks)
        return head

    def texts(self, waveforms: Sequence[Tensor]) -> list[str]:
        if self.front_end is not None:
            waveforms = enhanced(self.front_end, waveforms, self.dry)
        return transcripts(self.recognizer, waveforms, self.size)


def _lines(transcriber: _Trained | _Pretrained, taken: Sequence[tuple[Source, Tensor | str]]) -> list[str]:
    try:
        texts = iter(transcriber.texts([item for _, item in taken if isinstance(item, Tensor)]))
    except Exception as error:
        if len(taken) > 1:  # One by one, to find the recording that is at fault.
            return list(itertools.chain(*(_lines(transcriber, [one]) for one in taken)))
        complain(taken[0][0].name, error)
        return []
    pairs = [(source.name, item if isinstance(item, str) else next(texts)) for source, item in taken]
    return [one_line(name) + "\t" + one_line(" ".join(text.split())) for name, text in pairs]


def _transcribed(transcriber: _Trained | _Pretrained, reader: SourceReader, sources: Iterable[Source]) -> Iterator[str]:
    taken: list[tuple[Source, Tensor | str]] = []
    for source in sources:
        try:
            taken.append((source, transcriber.take(reader.blocks(source))))
        except Exception as error:
            complain(source.name, error)
        if taken and isinstance(taken[-1][1], str):  # A long recording's text took minutes, so it is given at once.
            yield from _lines(transcriber, taken)
            taken = []
    if taken:
        yield from _lines(transcriber, taken)


def _transcribe(transcriber: _Trained | _Pretrained, sources: Sequence[Source], track: int | None) -> int:
    """Print the lines in order, and return their number. Each process takes a stretch of every round."""
    count = processes.world_size()
    rounds = [sources[first : first + count * _GROUP] for first in range(0, len(sources), count * _GROUP)]
    shares = [
        each[len(each) * processes.rank() // count : len(each) * (processes.rank() + 1) // count] for each in rounds
    ]
    own = progress(list(itertools.chain(*shares)), "Transcribing")
    done = 0
    with SourceReader(transcriber.sample_rate, track) as reader, contextlib.closing(own):
        for share in shares:
            lines: Iterable[str] = _transcribed(transcriber, reader, itertools.islice(own, len(share)))
            if count > 1:
                lines = itertools.chain(*processes.gather(list(lines)))
            for line in lines:
                done += 1
                if processes.rank() == 0:
                    print(line, flush=True)
    processes.gather(None)  # When one process fails, torchrun stops the others, so none ends before all is printed.
    return done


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
    size = BATCH_SIZE if batch_size is None else checks.integer("--batch-size", batch_size)
    if track is not None:
        checks.integer("--track", track, 0)
    sources, failures = processes.from_first(lambda: list_sources(files))
    transcriber: _Trained | _Pretrained
    if model is not None:
        transcriber = _Trained(model, method, device)
    else:
        pretrained = PretrainedRecognizer(recognizer or DEFAULT_RECOGNIZER, language=language).to(device)
        transcriber = _Pretrained(pretrained, front_end, dry, size)
    return int(_transcribe(transcriber, sources, track) < len(sources) + failures)
