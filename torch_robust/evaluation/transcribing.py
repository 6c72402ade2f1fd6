"""Recordings of any length and number, in pools that the device works on together."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_robust.data.batches import batch_seconds
from torch_robust.data.corpora import Utterance
from torch_robust.data.inputs import Source, SourceReader
from torch_robust.evaluation.clips import LONGEST, RATE, Clips, device_of, whisper_batch_size
from torch_robust.evaluation.errors import word_error_rate
from torch_robust.evaluation.long_audio import LongRecording
from torch_robust.frontends.base import FrontEnd

Pool = Clips | LongRecording

_POOL_BATCHES = 4  # Enough for clips of similar duration to meet.


def pool_seconds(device: torch.device) -> int:
    return _POOL_BATCHES * batch_seconds(device)


def clip_or_long(blocks: Iterator[Tensor]) -> Tensor | LongRecording:
    """It reads no more than it takes to tell."""
    head = []
    for block in blocks:
        head.append(block)
        if sum(map(len, head)) > LONGEST:
            return LongRecording(itertools.chain(head, blocks))
    return torch.cat(head)


def pools(
    recordings: Iterable[tuple[int, Tensor | LongRecording]], device: torch.device, size: int | None = None
) -> Iterator[tuple[list[int], Pool]]:
    """Numbered recordings in their order: clips in whole batches of ``size``, and a long one alone."""
    size = size or whisper_batch_size(device)
    waiting: dict[int, Tensor] = {}
    samples = 0
    for index, recording in recordings:
        if isinstance(recording, Tensor):
            waiting[index] = recording
            samples += max(len(recording), RATE)
        is_full = samples >= pool_seconds(device) * RATE and len(waiting) % size == 0
        if waiting and (is_full or isinstance(recording, LongRecording)):
            yield list(waiting), Clips(list(waiting.values()))
            waiting = {}
            samples = 0
        if isinstance(recording, LongRecording):
            yield [index], recording
    if waiting:
        yield list(waiting), Clips(list(waiting.values()))


def read_pool(sources: Sequence[Source], is_long: bool) -> Pool:
    """A long recording is read as it is used."""

    def blocks(source: Source) -> Iterator[Tensor]:
        with SourceReader(RATE) as reader:
            yield from reader.blocks(source)

    return LongRecording(blocks(sources[0])) if is_long else Clips([torch.cat(list(blocks(it))) for it in sources])


def pool_texts(pool: Pool, recognizer: Any, front_end: Any, dry: float | None, size: int | None) -> list[str]:
    return (pool if front_end is None else pool.cleaned(front_end, [dry])[0]).texts(recognizer, size)


def transcripts(
    recognizer: Any, waveforms: Sequence[Tensor], front_end: Any = None, dry: float | None = None
) -> list[str]:
    """The text of each ``(samples,)`` at 16 kHz, behind a front end or none."""
    recordings = enumerate(clip_or_long(iter([waveform])) for waveform in waveforms)
    texts = []
    for _, pool in pools(recordings, device_of(recognizer, torch.device("cpu"))):
        texts += pool_texts(pool, recognizer, front_end, dry, None)
    return texts


def enhanced(front_end: FrontEnd, waveforms: Sequence[Tensor], dry: float | None) -> list[Tensor]:
    """Each ``(samples,)`` at 16 kHz cleaned, and back on the CPU."""
    cleaned = []
    for _, pool in pools(enumerate(waveforms), front_end.front_end.window.device):
        assert isinstance(pool, Clips)
        cleaned += [waveform.cpu() for waveform in pool.cleaned(front_end, [dry])[0].waveforms]
    return cleaned


def measure_wer(utterances: Sequence[Utterance], recognizer: Any, front_end: Any = None) -> float:
    """In percent, of utterances at 16 kHz, with the front end at its own ``dry``. It prints and writes nothing."""
    texts = transcripts(recognizer, [utterance.waveform for utterance in utterances], front_end)
    references = [" ".join(utterance.words) for utterance in utterances]
    return word_error_rate(references, texts, language=getattr(recognizer, "language", None)).wer
