"""A network that learns characters by CTC, with speed perturbation and SpecAugment."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from torch_robust._utils import processes
from torch_robust.data.batches import Batch
from torch_robust.evaluation.errors import character_count
from torch_robust.simulation.draws import Draws, sent
from torch_robust.training.material import Material
from torch_robust.training.sounds.recordings import at_speed
from torch_robust.training.task import Task
from torch_robust.training.utterances import NoisyBatches

_SPEEDS = 0.9, 1.1
_BAND_MASKS = 2
_WIDEST_BANDS = 0.15  # As a share of all.
_FRAMES_A_MASK = 200
_WIDEST_FRAMES = 20


def _at_another_speed(speech: Tensor, generator: torch.Generator) -> Tensor:
    """Ko et al. (2015). It is done while reading, since ``ChangeSpeed`` rounds otherwise for each width of a batch."""
    return at_speed(speech, _SPEEDS, generator)


def _stripes(sizes: Tensor, counts: Tensor, widest: int, most: int, size: int, draws: Draws) -> Tensor:
    """``(batch, size)``, true in ``counts`` stripes that lie within each item's ``sizes``."""
    drawn = np.array([(draws.below(widest + 1), draws.fractions()) for _ in range(most)], np.float32)
    widths, fractions = sent(drawn.reshape(most, 2, len(sizes), 1), sizes.device).unbind(1)
    starts = (fractions * (sizes[:, None] - widths + 1)).floor()
    is_used = torch.arange(most, device=sizes.device)[:, None, None] < counts[:, None]
    places = torch.arange(size, device=sizes.device)
    return (is_used & (places >= starts) & (places < starts + widths)).any(0)


def spec_augment(log_mel: Tensor, lengths: Tensor, seeds: list[int]) -> Tensor:
    """Like ``log_mel``, and true in the stripes that SpecAugment hides (Park et al. 2019)."""
    batch, frames, bands = log_mel.shape
    draws = Draws.seeded(seeds, batch)
    sizes = torch.full_like(lengths, bands)
    in_bands = _stripes(sizes, sizes, int(_WIDEST_BANDS * bands), _BAND_MASKS, bands, draws)
    in_time = _stripes(lengths, lengths // _FRAMES_A_MASK, _WIDEST_FRAMES, frames // _FRAMES_A_MASK, frames, draws)
    return in_bands[:, None] | in_time[:, :, None]


class CTCTask(Task):
    """``system(batch, hidden, characters)`` is the loss. ``steps_done`` keeps it from repeating a stage's batches."""

    def __init__(
        self,
        system: nn.Module,
        identity: str,
        material: Material,
        noise: str,
        size: int,
        steps_done: int,
        accuracy: Callable[[], float],
    ) -> None:
        super().__init__(system, (identity, material.simulation))
        self.loss = system
        self.batches = NoisyBatches(material, size, material.simulator(noise), _at_another_speed)
        self.transcripts = material.transcripts
        self.steps_done = steps_done
        self.accuracy = accuracy

    def batch(self, step: int) -> tuple[Batch, Tensor, float]:
        step += self.steps_done
        batch = self.batches(step)
        hidden = spec_augment(*batch.features, self.batches.seeds(step, "stripes"))
        characters = sum(character_count(self.transcripts[index]) for index in self.batches.indices(step))
        return batch, hidden, max(characters, 1) / processes.world_size()

    def dev_score(self) -> float:
        return self.accuracy()
