"""Sequences of frames that wait on disk, for fits that pass over more of them than memory holds."""

import tempfile
import weakref
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import overload

import torch
from torch import Tensor

from torch_robust._utils.padding import grouped

_BLOCK_FRAMES = 1 << 18


class Spool(Sequence[Tensor]):
    """``(time, bands)`` tensors in a nameless file in ``folder``, which goes when the spool or its process does."""

    def __init__(self, sequences: Iterable[Tensor], folder: Path, device: torch.device) -> None:
        self.folder = folder
        self.device = device
        folder.mkdir(parents=True, exist_ok=True)
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._places: list[tuple[int, torch.Size]] = []
        for group in grouped(sequences, len, device):
            for frames in torch.cat(group).detach().float().cpu().split([len(frames) for frames in group]):
                self._places.append((self._file.tell(), frames.shape))
                self._file.write(frames.numpy().tobytes())

    def __len__(self) -> int:
        return len(self._places)

    @overload
    def __getitem__(self, index: int) -> Tensor: ...

    @overload
    def __getitem__(self, index: slice) -> list[Tensor]: ...

    def __getitem__(self, index: int | slice) -> Tensor | list[Tensor]:
        if isinstance(index, slice):
            return [self[place] for place in range(len(self))[index]]
        return self._read([self._places[index]])[0]

    def __iter__(self) -> Iterator[Tensor]:
        for places in grouped(self._places, lambda place: place[1][0], self.device):
            yield from self._read(places)

    def _read(self, places: Sequence[tuple[int, torch.Size]]) -> tuple[Tensor, ...]:
        """Consecutive sequences, in one read and one copy to the device."""
        offset, (_, bands) = places[0]
        lengths = [shape[0] for _, shape in places]
        frames = torch.empty(sum(lengths), bands, dtype=torch.float32, device="cpu")
        self._file.seek(offset)
        self._file.readinto(frames.view(-1).numpy().data)
        return frames.to(self.device).split(lengths)


class FrameBlocks:
    """Every ``step``-th frame of the sequences from ``first`` on, in large blocks. It can be read again and again."""

    def __init__(self, sequences: Sequence[Tensor], first: int = 0, step: int = 1) -> None:
        self.sequences = sequences
        self.first = first
        self.step = step

    def __iter__(self) -> Iterator[Tensor]:
        waiting: list[Tensor] = []
        count = 0
        for frames in self.sequences:
            waiting.append(frames)
            count += len(frames)
            while count > _BLOCK_FRAMES:
                block, rest = torch.cat(waiting).tensor_split([_BLOCK_FRAMES])
                waiting = [rest.clone()]
                count = len(rest)
                yield block[self.first :: self.step]
        if waiting:
            yield torch.cat(waiting)[self.first :: self.step]
