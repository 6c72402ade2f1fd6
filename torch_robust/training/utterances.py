"""Training batches of whole utterances: read on the host, copied once, and simulated on the device."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torch_robust._utils import processes
from torch_robust.data.batches import Batch, Parts
from torch_robust.data.corpora import Utterance
from torch_robust.data.mixing import pick
from torch_robust.data.noises import seeded
from torch_robust.simulation import Simulator
from torch_robust.simulation.draws import seeds_of
from torch_robust.training.material import Material
from torch_robust.training.workers import Ahead

Cut = Callable[[Tensor, torch.Generator], Tensor]


class SimulatedBatch(Batch):
    """Its ``utterances`` hold the clean audio, from which the simulator made its own."""

    def __init__(self, clean: Batch, simulator: Simulator, seeds: list[int]) -> None:
        super().__init__(clean.utterances, clean.front_end)
        self.simulated = simulator(*clean.waveforms, seed=seeds)

    @property
    def waveforms(self) -> tuple[Tensor, Tensor]:
        return self.simulated.noisy, self.simulated.lengths

    @functools.cached_property
    def oracle(self) -> Parts:
        noisy, target, lengths = self.simulated
        return Parts(self.front_end(target, lengths).log_mel, self.front_end(noisy - target, lengths).log_mel)


class _Reader:
    """One process's utterances for each step. It goes to the workers, so it holds nothing that is on a device."""

    def __init__(self, material: Material, size: int, cut: Cut | None) -> None:
        self.train = material.train
        self.seed = material.seed
        self.cut = cut
        self.share = slice(processes.rank(), None, processes.world_size())
        lengths = [outline.samples for outline in material.outlines]
        usable = [index for index, length in enumerate(lengths) if length >= material.front_end.width]
        self.order = sorted(usable, key=lambda index: lengths[index])
        self.size = min(size, len(self.order))
        if self.size < processes.world_size():
            raise ValueError(
                f"trainer.batch_size must be at least the {processes.world_size()} processes, got {self.size}"
            )

    def indices(self, step: int) -> list[int]:
        """All processes' utterances: a random few from a random stretch of similar lengths, to spare padding."""
        generator = seeded("batch", self.seed, step)
        span = min(4 * self.size, len(self.order))
        start = pick(len(self.order) + span, generator) - span
        start = min(max(start, 0), len(self.order) - span)
        positions = torch.randperm(span, generator=generator)[: self.size]
        return [self.order[start + place] for place in positions.tolist()]

    def _read(self, index: int, step: int) -> Utterance:
        utterance = self.train[index]
        if self.cut is None:
            return utterance
        return utterance._replace(waveform=self.cut(utterance.waveform, seeded("cut", self.seed, step, index)))

    def __call__(self, step: int) -> list[Utterance]:
        return [self._read(index, step) for index in self.indices(step)[self.share]]


class NoisyBatches:
    """Step n always gets the same batch, and each process its share of it. ``cut`` alters each waveform on the host."""

    def __init__(self, material: Material, size: int, simulator: Simulator, cut: Cut | None = None) -> None:
        self.material = material
        self.simulator = simulator
        reader = _Reader(material, size, cut)
        self.indices = reader.indices
        self._read = Ahead(reader, material.workers)

    def seeds(self, step: int, purpose: str) -> list[int]:
        return seeds_of((purpose, self.material.seed, step), processes.shard(self.indices(step)))

    def __call__(self, step: int) -> Batch:
        clean = Batch(self._read(step), self.material.front_end)
        return SimulatedBatch(clean, self.simulator, self.seeds(step, "mix"))
