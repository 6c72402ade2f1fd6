"""Hybrid and discriminative training, which both learn from the states that were aligned to the clean speech."""

from collections.abc import Callable, Sequence

from torch import Tensor, nn

from torch_robust._utils import processes
from torch_robust._utils.padding import pad
from torch_robust.data.batches import Batch
from torch_robust.training.task import Task
from torch_robust.training.utterances import NoisyBatches


class AlignedTask(Task):
    """``system(batch, states, count)`` is the loss, as a sum over this process's utterances divided by ``count``.

    Args:
        states: Of each training utterance's frames.
        counts: Each one's frames or words, over which the loss is a mean.
    """

    def __init__(
        self,
        system: nn.Module,
        identity: str,
        batches: NoisyBatches,
        states: Sequence[Tensor],
        counts: Sequence[int],
        accuracy: Callable[[], float],
    ) -> None:
        super().__init__(system, (identity, batches.material.simulation))
        batches.simulator.require_same_lengths("this method learns from aligned frames, which its simulation must keep")
        self.loss = system
        self.batches = batches
        self.states = states
        self.counts = counts
        self.accuracy = accuracy

    def batch(self, step: int) -> tuple[Batch, Tensor, float]:
        chosen = self.batches.indices(step)
        states, _ = pad([self.states[index] for index in processes.shard(chosen)])
        # DDP averages gradients, so each process divides by the mean count, not by its own.
        count = max(1, sum(self.counts[index] for index in chosen)) / processes.world_size()
        return self.batches(step), states, count

    def dev_score(self) -> float:
        return self.accuracy()
