"""The one way through a recording of over 30 s. It offers what ``Clips`` does, and is never whole in memory."""

import statistics
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_robust._utils.fingerprint import fingerprint
from torch_robust._utils.spool import Spool
from torch_robust.data.mixing import energy, noise_gain
from torch_robust.evaluation.clips import LONGEST, RATE, Clips
from torch_robust.evaluation.conditions import Condition
from torch_robust.frontends.base import FrontEnd
from torch_robust.recognition.pretrained.recognizer import PretrainedRecognizer
from torch_robust.recognition.pretrained.windows import MovingWindow

_BLOCK = 40 * RATE
_FRAME_RATE = 100  # That of the frames whose power defines the SNR.


def _windows(blocks: Iterable[Tensor], context: int) -> Iterator[tuple[Tensor, slice]]:
    """Each block of 40 s with some context either side, and where it lies in that."""
    window = MovingWindow(blocks, _BLOCK + 2 * context)
    start = 0
    while True:
        samples, is_last = window.look()
        yield samples, slice(start, None if is_last else context + _BLOCK)
        if is_last:
            return
        window.advance(_BLOCK)
        start = context


def _on_disk(blocks: Iterable[Tensor], device: torch.device) -> Spool:
    return Spool((block.reshape(len(block), -1) for block in blocks), Path(tempfile.gettempdir()), device)


@dataclass
class LongRecording:
    blocks: Iterable[Tensor]
    """Consecutive ``(samples,)``, or ``(samples, versions)``. Unless they are on disk, they can be read only once."""
    version: int = 0

    def __iter__(self) -> Iterator[Tensor]:
        blocks = (block if block.dim() == 1 else block[:, self.version] for block in self.blocks)
        return (samples for samples, _ in _windows(blocks, 0))

    def kept(self, device: torch.device) -> tuple["LongRecording", list[str]]:
        blocks = _on_disk(self, device)
        return LongRecording(blocks), [fingerprint(blocks)]

    def _following(self, blocks: Iterable[Tensor]) -> Iterable[Tensor]:
        """What is made from a recording that is kept, is kept too."""
        return _on_disk(blocks, self.blocks.device) if isinstance(self.blocks, Spool) else blocks

    def heads(self) -> Clips:
        return Clips([next(iter(self))[:LONGEST]])

    def mixed(self, condition: Condition, names: Sequence[str]) -> "LongRecording":
        if condition.snr is None:
            return self
        samples = sum(map(len, self))
        first = condition.start(names[0], samples)

        def pairs() -> Iterator[tuple[Tensor, Tensor]]:
            for index, block in enumerate(self):
                yield block, condition.excerpts([first + index * _BLOCK], len(block), block.device)[0]

        # The gain needs only the powers, so each frame of speech and all the noise stand in as one sample of their RMS.
        width = RATE // _FRAME_RATE
        frames = torch.cat([energy(block[: len(block) // width * width].view(-1, width)) for block in self]) / width
        noise_power = torch.stack([energy(noise) for _, noise in pairs()]).sum(0, keepdim=True) / samples
        gain = noise_gain(frames.sqrt(), noise_power.sqrt(), condition.snr, _FRAME_RATE)
        return LongRecording(self._following(block + gain * noise for block, noise in pairs()))

    def _cleaned_blocks(self, front_end: Any, dries: Sequence[float | None]) -> Iterator[Tensor]:
        if isinstance(front_end, FrontEnd):
            windows: Iterable[tuple[Tensor, slice]] = _windows(self, front_end.context_seconds * RATE)
        else:  # How far it looks is unknown.
            windows = [(torch.cat(list(self)), slice(None))]
        for samples, own in windows:
            yield torch.stack([version.waveforms[0][own] for version in Clips([samples]).cleaned(front_end, dries)], 1)

    def cleaned(self, front_end: Any, dries: Sequence[float | None]) -> list["LongRecording"]:
        blocks = self._following(self._cleaned_blocks(front_end, dries))
        return [LongRecording(blocks, version) for version in range(len(dries))]

    def texts(self, recognizer: Any, size: int | None = None, rows: Sequence[int] | None = None) -> list[str]:
        if not isinstance(recognizer, PretrainedRecognizer):
            return Clips([torch.cat(list(self))]).texts(recognizer)
        return [recognizer._transcribe_blocks(block.to(recognizer.model.device) for block in self)]

    def snrs(self, speech: "LongRecording") -> list[float]:
        pairs = zip(self, speech, strict=True)
        return [statistics.median(Clips([noisy]).snrs(Clips([cleaned]))[0] for noisy, cleaned in pairs)]
