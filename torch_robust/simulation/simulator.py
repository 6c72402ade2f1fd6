"""What every step shares, and the step that chains others."""

import abc
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.padding import check_lengths
from torch_robust._utils.precision import widened
from torch_robust.simulation.draws import Draws, Seed, sent
from torch_robust.simulation.scene import Scene

_DEFAULT_RATE = 16000


class Simulated(NamedTuple):
    """A batch as a microphone would have heard it, and what a front end should make of that. Padding is zero.

    Args:
        noisy: ``(batch, samples)``.
        target: Aligned with it. It keeps the speed, the level, the channel and a room's early reflections.
        lengths: ``(batch,)`` samples, which only a change of speed alters.

    Example:
        >>> from torch_robust.simulation import AddNoise
        >>> speech = torch.randn(2, 8000)
        >>> noisy, target, lengths = AddNoise("white")(speech)
        >>> torch.equal(target, speech), lengths
        (True, tensor([8000, 8000]))
    """

    noisy: Tensor
    target: Tensor
    lengths: Tensor


class Step(Float32Module, abc.ABC):
    """Changes each item with some probability. Called on its own, it takes audio at ``sample_rate``, or at 16 kHz."""

    changes_speed = False

    def __init__(self, probability: float = 1.0, sample_rate: int | None = None) -> None:
        super().__init__()
        self.probability = checks.number("probability", probability, minimum=0, maximum=1)
        self.sample_rate = None if sample_rate is None else checks.integer("sample_rate", sample_rate, 1000, 384000)

    def require_same_lengths(self, reason: str) -> None:
        """Refuse any step in it that changes the speed. ``reason`` opens the error."""
        if any(step.changes_speed for step in self.modules() if isinstance(step, Step)):
            raise ValueError(f"{reason}, so it cannot change the speed")

    def _prepare(self, rate: int) -> None:
        """Read and check all that depends on the audio's rate."""

    @abc.abstractmethod
    def _change(self, scene: Scene, draws: Draws) -> Scene:
        """Every item."""

    def _change_some(self, scene: Scene, is_chosen: np.ndarray, draws: Draws) -> Scene:
        chosen = np.flatnonzero(is_chosen)
        own = draws.split(chosen)
        if len(chosen) == len(scene.noisy):
            return self._change(scene, own)
        if len(chosen) == 0:
            return scene
        items = sent(chosen, scene.noisy.device)
        return scene.with_items(items, self._change(scene.of_items(items), own))

    def _sometimes(self, scene: Scene, draws: Draws) -> Scene:
        return self._change_some(scene, draws.fractions() < self.probability, draws)

    def forward(self, waveform: Tensor, lengths: Tensor | None = None, *, seed: Seed = None) -> Simulated:
        """Simulate a batch.

        Args:
            waveform: ``(batch, samples)`` of clean speech, with full scale 1.
            lengths: ``(batch,)`` samples, or None.
            seed: A whole number, or a list with one for each item, which then gets the same scene in any batch.
                None takes one from torch's generator for the CPU, which follows ``torch.manual_seed``.

        Returns:
            ``noisy`` and ``target``, each ``(batch, samples)``, and their ``lengths``.
        """
        checks.waveform(waveform)
        rate = self.sample_rate or _DEFAULT_RATE
        self._prepare(rate)
        draws = Draws.seeded(seed, len(waveform))
        speech = widened(waveform)
        if lengths is not None:
            check_lengths(waveform, lengths)
        counts = speech.new_full(speech.shape[:1], speech.shape[1], dtype=torch.int64) if lengths is None else lengths
        scene = Scene(speech, speech, speech, counts.to(speech.device, torch.int64), rate, lengths is not None)
        scene = scene.mapped(scene.masked)
        if waveform.shape[1]:
            checks.sound(torch.stack(scene.noisy.detach().aminmax()))
            scene = self._sometimes(scene, draws)
        # No result shares memory with the input or with the other, so either can be changed in place.
        noisy = scene.noisy.clone() if scene.noisy is waveform else scene.noisy.contiguous()
        is_shared = scene.target is waveform or scene.target is noisy
        target = scene.target.clone() if is_shared else scene.target.contiguous()
        return Simulated(noisy, target, scene.lengths)


def checked_step(step: object) -> Step:
    if not isinstance(step, Step):
        raise TypeError(
            f"each step must be a module of torch_robust.simulation, got {type(step).__name__}; "
            "give them one by one, as in Simulator(*steps)"
        )
    return step


class Simulator(Step):
    """Turns clean speech into noisy speech and its training target, on the device of the batch.

    Give it the steps in the order in which sound meets them. A ``Simulator`` can be a step of another.

    Args:
        sample_rate: Of the speech. Recordings of noise and rooms are converted to it.
        probability: That an item goes through the steps at all.

    Example:
        >>> from torch_robust.simulation import AddNoise, Reverberate
        >>> simulator = Simulator(Reverberate(probability=0.5), AddNoise("pink", snr_db=(0, 15)))
        >>> simulator(0.1 * torch.randn(4, 16000), seed=0).noisy.shape
        torch.Size([4, 16000])
    """

    def __init__(self, *steps: Step, sample_rate: int = _DEFAULT_RATE, probability: float = 1.0) -> None:
        super().__init__(probability, sample_rate)
        self.steps: Any = nn.ModuleList(map(checked_step, steps))
        self._prepare(sample_rate)

    def _prepare(self, rate: int) -> None:
        if rate != self.sample_rate:
            raise ValueError(f"a Simulator for {self.sample_rate} Hz is a step of one for {rate}; give both one rate")
        for step in self.steps:
            step._prepare(rate)

    def _change(self, scene: Scene, draws: Draws) -> Scene:
        for step in self.steps:
            scene = step._sometimes(scene, draws.split())
        return scene


class OneOf(Step):
    """Sends each item through exactly one of some steps. Their probabilities are their shares of the items.

    Args:
        probability: That an item goes through any.

    Example:
        >>> from torch_robust.simulation import Gain
        >>> step = OneOf(Gain(gain_db=-20, probability=0.7), Gain(gain_db=20, probability=0.3))
        >>> step(torch.ones(100, 1), seed=0).noisy.unique()
        tensor([ 0.1000, 10.0000])
    """

    def __init__(self, *steps: Step, probability: float = 1.0) -> None:
        super().__init__(probability)
        self.steps: Any = nn.ModuleList(map(checked_step, steps))
        if not any(step.probability for step in steps):
            raise ValueError("OneOf needs a step whose probability is above 0")

    def _prepare(self, rate: int) -> None:
        for step in self.steps:
            step._prepare(rate)

    def _change(self, scene: Scene, draws: Draws) -> Scene:
        chosen = draws.among([step.probability for step in self.steps])
        for index, step in enumerate(self.steps):
            scene = step._change_some(scene, chosen == index, draws)
        return scene
