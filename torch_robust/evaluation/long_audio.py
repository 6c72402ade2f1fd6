"""The one way through a recording of over 30 s. It offers what ``Clips`` does, and is never whole in memory."""

import functools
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
from torch_robust.evaluation.clips import Clips, is_pretrained
from torch_robust.evaluation.conditions import Condition
from torch_robust.frontends.base import FrontEnd
from torch_robust.recognition.pretrained.activity import Activity, detect_in_blocks, detector, with_activity
from torch_robust.recognition.pretrained.windows import BLOCK, RATE, WINDOW, in_context

_FRAME_RATE = 100  # That of the frames whose power defines the SNR.


def _on_disk(blocks: Iterable[Tensor], device: torch.device) -> Spool:
    return Spool((block.reshape(len(block), -1) for block in blocks), Path(tempfile.gettempdir()), device)


@dataclass
class LongRecording:
    blocks: Iterable[Tensor]
    """Consecutive ``(samples,)``, or ``(samples, versions)``. Unless they are on disk, they can be read only once."""
    version: int = 0
    noisy: "LongRecording | None" = None
    """What it was before cleaning."""

    def __iter__(self) -> Iterator[Tensor]:
        blocks = (block if block.dim() == 1 else block[:, self.version] for block in self.blocks)
        return (samples for samples, _ in in_context(blocks, 0))

    def kept(self, device: torch.device) -> tuple["LongRecording", list[str]]:
        blocks = _on_disk(self, device)
        return LongRecording(blocks), [fingerprint(blocks)]

    def _following(self, blocks: Iterable[Tensor]) -> Iterable[Tensor]:
        """What is made from a recording that is kept, is kept too."""
        return _on_disk(blocks, self.blocks.device) if isinstance(self.blocks, Spool) else blocks

    def heads(self) -> Clips:
        return Clips([next(iter(self))[:WINDOW]])

    def mixed(self, condition: Condition, names: Sequence[str]) -> "LongRecording":
        if condition.snr is None:
            return self
        samples = sum(map(len, self))
        first = condition.start(names[0], samples)

        def pairs() -> Iterator[tuple[Tensor, Tensor]]:
            for index, block in enumerate(self):
                yield block, condition.excerpts([first + index * BLOCK], len(block), block.device)[0]

        # The gain needs only the powers, so each frame of speech and all the noise stand in as one sample of their RMS.
        width = RATE // _FRAME_RATE
        frames = torch.cat([energy(block[: len(block) // width * width].view(-1, width)) for block in self]) / width
        noise_power = torch.stack([energy(noise) for _, noise in pairs()]).sum(0, keepdim=True) / samples
        gain = noise_gain(frames.sqrt(), noise_power.sqrt(), condition.snr, _FRAME_RATE)
        return LongRecording(self._following(block + gain * noise for block, noise in pairs()))

    def _cleaned_blocks(self, front_end: Any, dries: Sequence[float | None]) -> Iterator[Tensor]:
        if isinstance(front_end, FrontEnd):
            windows: Iterable[tuple[Tensor, slice]] = in_context(self, front_end.context_seconds * RATE)
        else:  # How far it looks is unknown.
            windows = [(torch.cat(list(self)), slice(None))]
        for samples, own in windows:
            yield torch.stack([version.waveforms[0][own] for version in Clips([samples]).cleaned(front_end, dries)], 1)

    def cleaned(self, front_end: Any, dries: Sequence[float | None]) -> list["LongRecording"]:
        blocks = self._following(self._cleaned_blocks(front_end, dries))
        return [LongRecording(blocks, version, self) for version in range(len(dries))]

    @functools.cached_property
    def _activity(self) -> list[Activity]:
        """Of a recording that is kept. All its versions are so cut in the same places."""
        assert isinstance(self.blocks, Spool)
        return [activity for _, activity in detect_in_blocks(self, self.blocks.device)]

    def streamed(self, front_end: Any, dry: float | None, device: torch.device) -> Iterator[tuple[Tensor, Activity]]:
        """Behind a front end or none, and with its activity, from one reading."""
        if front_end is None or front_end is detector(device):
            return detect_in_blocks(self, device, 1.0 if front_end is None else dry)
        found: list[Activity] = []

        def noisy() -> Iterator[Tensor]:
            for block, activity in detect_in_blocks(self, device):
                found.append(activity)
                yield block

        # Cleaning reads ahead, so each activity is there by the time that it is asked for.
        (cleaned,) = LongRecording(noisy()).cleaned(front_end, [dry])
        return with_activity((block.to(device) for block in cleaned), found)

    def texts(self, recognizer: Any, size: int | None = None, rows: Sequence[int] | None = None) -> list[str]:
        """It must be kept, if the recogniser is a pretrained one."""
        if not is_pretrained(recognizer):
            return Clips([torch.cat(list(self))]).texts(recognizer)
        blocks = (block.to(recognizer.model.device) for block in self)
        return [recognizer._reader(size).recording(with_activity(blocks, (self.noisy or self)._activity)).text]

    def snrs(self, speech: "LongRecording") -> list[float]:
        pairs = zip(self, speech, strict=True)
        return [statistics.median(Clips([noisy]).snrs(Clips([cleaned]))[0] for noisy, cleaned in pairs)]
