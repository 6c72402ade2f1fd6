"""Recordings of any length and number, in pools that the device works on together."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_robust.data.batches import batch_seconds, batch_windows
from torch_robust.data.corpora import Utterance
from torch_robust.data.inputs import Source, SourceReader
from torch_robust.evaluation.clips import Clips, device_of, is_pretrained
from torch_robust.evaluation.errors import word_error_rate
from torch_robust.evaluation.long_audio import LongRecording
from torch_robust.frontends.base import FrontEnd
from torch_robust.recognition.pretrained.outputs import Transcript
from torch_robust.recognition.pretrained.windows import RATE, clip_or_blocks

Key = TypeVar("Key")
Pool = Clips | LongRecording

_POOL_BATCHES = 4  # Enough for clips of similar duration to meet.


def pool_seconds(device: torch.device) -> int:
    return _POOL_BATCHES * batch_seconds(device)


def clip_or_long(blocks: Iterator[Tensor]) -> Tensor | LongRecording:
    found = clip_or_blocks(blocks)
    return found if isinstance(found, Tensor) else LongRecording(found)


def pools(
    recordings: Iterable[tuple[Key, Tensor | LongRecording]], device: torch.device, size: int | None = None
) -> Iterator[tuple[list[Key], Pool]]:
    """Recordings with their keys, in order: clips in whole batches of ``size``, and a long one alone."""
    size = size or batch_windows(device)
    waiting: dict[Key, Tensor] = {}
    samples = 0
    for key, recording in recordings:
        if isinstance(recording, Tensor):
            waiting[key] = recording
            samples += max(len(recording), RATE)
        is_full = samples >= pool_seconds(device) * RATE and len(waiting) % size == 0
        if waiting and (is_full or isinstance(recording, LongRecording)):
            yield list(waiting), Clips(list(waiting.values()))
            waiting = {}
            samples = 0
        if isinstance(recording, LongRecording):
            yield [key], recording
    if waiting:
        yield list(waiting), Clips(list(waiting.values()))


def blocks_of(source: Source) -> Iterator[Tensor]:
    with SourceReader(RATE) as reader:
        yield from reader.blocks(source)


def read_pool(sources: Sequence[Source], is_long: bool) -> Pool:
    """A long recording is read as it is used."""
    if is_long:
        return LongRecording(blocks_of(sources[0]))
    return Clips([torch.cat(list(blocks_of(source))) for source in sources])


def pool_transcripts(
    pool: Pool, recognizer: Any, front_end: Any, dry: float | None, size: int | None = None, timed: bool = False
) -> list[Transcript]:
    if isinstance(pool, LongRecording) and is_pretrained(recognizer):
        return [recognizer._reader(size).recording(pool.streamed(front_end, dry, recognizer.model.device))]
    pool = pool if front_end is None else pool.cleaned(front_end, [dry])[0]
    if isinstance(pool, Clips) and is_pretrained(recognizer):
        return pool.transcripts(recognizer, size, timed)
    return [Transcript(text, None) for text in pool.texts(recognizer, size)]


def transcripts(
    recognizer: Any, waveforms: Sequence[Tensor], front_end: Any = None, dry: float | None = None
) -> list[str]:
    """The text of each ``(samples,)`` at 16 kHz, behind a front end or none."""
    recordings = enumerate(clip_or_long(iter([waveform])) for waveform in waveforms)
    texts = []
    for _, pool in pools(recordings, device_of(recognizer, torch.device("cpu"))):
        texts += [transcript.text for transcript in pool_transcripts(pool, recognizer, front_end, dry)]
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
