"""Recordings of noise or of rooms, from which a whole batch takes its excerpts at once."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.padding import to_device
from torch_robust.data.audio import resample
from torch_robust.data.inputs import Source, SourceReader, sources_in
from torch_robust.data.noises import SYNTHETIC, seeded
from torch_robust.simulation.draws import Draws, sent

_BLOCK = 256  # Samples that one index fetches.
_MOST_ON_DEVICE = 1 << 28  # Samples, which take 1 GiB.
_SYNTHETIC_SECONDS = 60


class _Packed(NamedTuple):
    samples: Tensor
    """Each recording in turn, followed by a block of its own start, so that it loops."""
    starts: np.ndarray
    sizes: np.ndarray
    shares: np.ndarray


def _packed(recordings: Iterable[Tensor], shares: np.ndarray) -> _Packed:
    pieces = []
    for recording in recordings:
        pieces += [recording, recording[torch.arange(_BLOCK, device="cpu") % len(recording)]]
    spans = np.array([len(recording) + _BLOCK for recording in pieces[::2]])
    return _Packed(torch.cat(pieces), spans.cumsum() - spans, spans - _BLOCK, shares)


def _listed(name: str, given: object) -> Iterator[Source | Tensor | str]:
    is_single = isinstance(given, str | Path) or (isinstance(given, Tensor) and given.dim() != 2)
    if not is_single and not isinstance(given, Iterable):
        raise TypeError(f"{name} must be paths or tensors, got {type(given).__name__}")
    items: Any = [given] if is_single else given
    for item in items:
        if not isinstance(item, str | Path):
            checks.floating(f"each of {name} that is no path", item)
            if item.dim() != 1:
                raise ValueError(f"each of {name} must have shape (samples,), got {tuple(item.shape)}; pick a channel")
            yield _audible(f"a tensor of {name}", item.detach().float().cpu())
        elif isinstance(item, str) and item in SYNTHETIC:
            yield item
        elif not Path(item).expanduser().exists():
            raise ValueError(f"{name}: {item} is no file or folder, and none of {', '.join(SYNTHETIC)}")
        else:
            yield from sources_in(str(Path(item).expanduser()))


def _audible(name: str, recording: Tensor) -> Tensor:
    checks.finite(name, recording)
    if not recording.any():
        raise ValueError(f"{name} is silent or empty; leave it out")
    return recording


class Library(nn.Module):
    """The samples are no buffer, which DDP would send at every step. A large set stays in the host's memory."""

    def __init__(self, sources: Sequence[Source | Tensor | str] = (), tensor_rate: int | None = None) -> None:
        super().__init__()
        self.sources = list(sources)
        self.tensor_rate = tensor_rate
        self.device = torch.device("cpu")
        self.by_rate: dict[int, _Packed] = {}

    @staticmethod
    def of(name: str, given: "Recordings", tensor_rate: int | None) -> "Library":
        """What a step's argument ``name`` gives. ``tensor_rate`` is that of its tensors, if not the speech's."""
        if isinstance(given, Library):
            return given
        if not (sources := list(_listed(name, given))):
            raise ValueError(f"{name} holds no recordings; give a file, a folder, a manifest or some tensors")
        return Library(sources, tensor_rate)

    @staticmethod
    def prepared(sets: Sequence[Sequence[Tensor]], shares: Sequence[float], rate: int) -> "Library":
        """Sets of recordings, each with its share, that steps take as they are. Several steps can use one copy."""
        library = Library()
        sizes = [len(recordings) for recordings in sets]
        library.by_rate[rate] = _packed(itertools.chain(*sets), np.repeat(np.divide(shares, sizes), sizes))
        return library

    def _read(self, source: Source | Tensor | str, reader: SourceReader) -> Tensor:
        rate = reader.sample_rate
        if isinstance(source, str):
            return SYNTHETIC[source](_SYNTHETIC_SECONDS * rate, rate, seeded(source, "simulation"))
        if isinstance(source, Tensor):
            return resample(source.contiguous(), self.tensor_rate or rate, rate)
        return _audible(source.name, torch.cat(list(reader.blocks(source))))

    def load(self, rate: int, treat: Callable[[Tensor], Tensor]) -> None:
        """Read every recording at this rate, unless that was done. What is kept of each is what ``treat`` gives."""
        if rate in self.by_rate:
            return
        with torch.device("cpu"), SourceReader(rate) as reader:
            recordings = (treat(self._read(source, reader)) for source in self.sources)
            self.by_rate[rate] = self._placed(_packed(recordings, np.ones(len(self.sources))))

    def _placed(self, packed: _Packed) -> _Packed:
        moves = len(packed.samples) <= _MOST_ON_DEVICE and self.device.type != "meta"
        return packed._replace(samples=packed.samples.to(self.device)) if moves else packed

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.device = fn(torch.zeros(0, device=self.device if self.device.type != "meta" else "cpu")).device
        self.by_rate = {rate: self._placed(packed) for rate, packed in self.by_rate.items()}
        return self

    def drawn(self, rate: int, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        """A recording for each item, and its size."""
        packed = self.by_rate[rate]
        chosen = draws.among(packed.shares)
        return chosen, packed.sizes[chosen]

    def excerpts(self, rate: int, chosen: np.ndarray, offsets: np.ndarray, length: int, like: Tensor) -> Tensor:
        """``(batch, length)`` of the chosen recordings. One that ends begins again."""
        samples, starts, sizes, _ = self.by_rate[rate]
        within = (offsets[:, None] + np.arange(0, length, _BLOCK)) % sizes[chosen, None]
        blocks = samples.unfold(0, _BLOCK, 1)[sent(starts[chosen, None] + within, samples.device)]
        return to_device(blocks, like.device).to(like.dtype).flatten(1)[:, :length]

    def random_excerpts(self, rate: int, length: int, like: Tensor, draws: Draws) -> Tensor:
        chosen, sizes = self.drawn(rate, draws)
        return self.excerpts(rate, chosen, draws.below(sizes), length, like)


Recordings = str | Path | Tensor | Iterable[str | Path | Tensor] | Library
