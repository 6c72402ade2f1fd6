"""Recordings of any length through a front end and a pretrained recogniser, at 16 kHz and in bounded memory."""

from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

from torch_robust._utils.padding import pad
from torch_robust.frontends.base import FrontEnd
from torch_robust.recognition.pretrained.recognizer import PretrainedRecognizer
from torch_robust.recognition.pretrained.windows import MovingWindow

RATE = PretrainedRecognizer.sample_rate
BATCH_SIZE = 8
_BLOCK = 40 * RATE


def enhanced_blocks(front_end: FrontEnd, blocks: Iterable[Tensor], dry: float | None) -> Iterator[Tensor]:
    """One recording that comes as consecutive ``(samples,)``, cleaned on the front end's device."""
    context = front_end.context_seconds * RATE
    window = MovingWindow(blocks, _BLOCK + 2 * context)
    start = 0
    while True:
        samples, is_last = window.look()
        cleaned = front_end.enhance(samples[None].to(front_end.front_end.window.device), dry=dry, sample_rate=RATE)[0]
        yield cleaned[start : None if is_last else context + _BLOCK]
        if is_last:
            return
        window.advance(_BLOCK)
        start = context


@torch.no_grad()
def enhanced(front_end: FrontEnd, waveforms: Sequence[Tensor], dry: float | None) -> list[Tensor]:
    """Each ``(samples,)`` cleaned, and back on the CPU."""
    return [torch.cat(list(enhanced_blocks(front_end, [waveform], dry))).cpu() for waveform in waveforms]


def transcripts(recognizer: PretrainedRecognizer, waveforms: Sequence[Tensor], size: int = BATCH_SIZE) -> list[str]:
    """The text of each ``(samples,)``. Those of similar lengths share a batch."""
    order = sorted(range(len(waveforms)), key=lambda index: len(waveforms[index]))
    device = recognizer.model.device
    texts: dict[int, str] = {}
    for first in range(0, len(order), size):
        indices = order[first : first + size]
        batch, lengths = pad([waveforms[index] for index in indices])
        texts.update(zip(indices, recognizer.transcribe(batch.to(device), lengths.to(device)), strict=True))
    return [texts[index] for index in range(len(waveforms))]
