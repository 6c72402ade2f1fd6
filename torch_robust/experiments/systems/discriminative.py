"""Systems made of others: one that is trained for its fixed recogniser, and two that decode together."""

import functools
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust.data.batches import Batch
from torch_robust.environment.noise_network import NoiseNetwork
from torch_robust.experiments.systems.base import System, dev_accuracies
from torch_robust.mixtures.values import Estimate
from torch_robust.recognition.recognizer import Recognizer
from torch_robust.recognition.sequence import mmi_loss, viterbi_loss
from torch_robust.training.fitter import Fitter
from torch_robust.training.loop import train
from torch_robust.training.material import NOISE_KINDS
from torch_robust.training.schedule import Schedule
from torch_robust.training.tasks.aligned import AlignedTask
from torch_robust.training.utterances import NoisyBatches


def _recognizer_of(name: str, system: System) -> Recognizer:
    if not isinstance(system, System):
        raise TypeError(f"{name} must describe a system, got {type(system).__name__}")
    recognizer = next((module for module in system.modules() if isinstance(module, Recognizer)), None)
    if recognizer is None or system.by_speaker or system.isolated:
        raise ValueError(f"{name} must decode connected words with a Recognizer, each utterance on its own")
    return recognizer


class DiscriminativeSystem(System):
    """Fits a system as usual, then trains its parameters on noisy speech by boosted MMI (Povey et al. 2008).

    The recogniser has no parameters, so it stays as clean speech made it.

    Args:
        system: Such as a ``CleanedSystem`` with an Algonquin layer, or an ``AdaptedSystem`` that is learnable.
        trainer: The keys of the ``trainer`` config.
        scale, boost, penalty: See ``recognition.mmi_loss``. A scale of null takes ``viterbi_loss``.
        noise: In training: "none", "recorded" or "varied".
        network_rate: The peak learning rate of a ``NoiseNetwork`` in the system. The trainer's own suits priors,
            which take far larger steps.

    Example:
        >>> from torch_robust.experiments.systems import AdaptedSystem
        >>> from torch_robust.features import RecognizerFeatures
        >>> from torch_robust.recognition import ModelVTS, Recognizer
        >>> scorer = ModelVTS(Recognizer(["yes", "no"], RecognizerFeatures(23, normalize=False)), learnable=True)
        >>> len(list(DiscriminativeSystem(AdaptedSystem(scorer), {"steps": 100}).parameters()))
        2
    """

    def __init__(
        self,
        system: System,
        trainer: Mapping[str, Any],
        *,
        scale: float | None = 0.1,
        boost: float = 2.0,
        penalty: float = 20.0,
        noise: str = "varied",
        network_rate: float = 0.004,
    ) -> None:
        super().__init__()
        _recognizer_of("system", system)
        if not any(parameter.requires_grad for parameter in system.parameters()):
            raise ValueError("the system has no parameters to train; give it an AlgonquinLayer or a learnable ModelVTS")
        self.system = system
        self.oracle = system.oracle
        self.schedule = Schedule(**trainer)
        self.scale = None if scale is None else checks.number("scale", scale, above=0)
        self.boost = checks.number("boost", boost, minimum=0)
        self.penalty = checks.number("penalty", penalty)
        self.noise = checks.choice("noise", noise, NOISE_KINDS)
        self.network_rate = checks.number("network_rate", network_rate, above=0)

    def scores(self, batch: Batch) -> Tensor:
        return self.system.scores(batch)

    def estimate(self, batch: Batch) -> Estimate | None:
        return self.system.estimate(batch)

    def forward(self, batch: Batch, states: Tensor, words: float) -> Tensor:
        """The training loss.

        Args:
            batch: Noisy speech.
            states: ``(batch, time)``: the alignment of its clean source.
            words: What the sum over this process's utterances is divided by.

        Returns:
            A scalar.
        """
        loss = viterbi_loss if self.scale is None else functools.partial(mmi_loss, scale=self.scale)
        losses = loss(
            self.scores(batch),
            _recognizer_of("system", self.system).words,
            [utterance.words for utterance in batch.utterances],
            batch.frame_lengths,
            boost=self.boost,
            penalty=self.penalty,
            states=states,
        )
        return losses.sum() / words

    def learn(self, fitter: Fitter, name: str) -> None:
        identity = fitter.identity(self)
        fitter.fit_once(self, lambda: self._train(fitter, name, identity))

    def _train(self, fitter: Fitter, name: str, identity: str) -> None:
        self.system.learn(fitter, name)
        labels = fitter.alignments(_recognizer_of("system", self.system))
        batches = NoisyBatches(fitter.material, self.schedule.batch_size, fitter.material.simulator(self.noise))

        def accuracy() -> float:
            return float(dev_accuracies(self, fitter.tuning, [self.penalty]))

        task = AlignedTask(self, identity, batches, labels, list(map(len, fitter.material.transcripts)), accuracy)
        task.rates = {part: self.network_rate for part in self.modules() if isinstance(part, NoiseNetwork)}
        train(task, self.schedule, fitter.output_dir / "training" / name)


class CombinedSystem(System):
    """Decodes a weighted mean of two systems' state scores, under the first one's transitions.

    Args:
        first, second: With the same words and numbers of states.
        weight: Of the second.

    Example:
        >>> from torch_robust.experiments.systems import CleanedSystem
        >>> from torch_robust.features import RecognizerFeatures
        >>> from torch_robust.recognition import Recognizer
        >>> first, second = (Recognizer(["yes"], RecognizerFeatures(23, cepstra=count)) for count in (9, 13))
        >>> CombinedSystem(CleanedSystem(first), CleanedSystem(second)).words is first.words
        True
    """

    def __init__(self, first: System, second: System, *, weight: float = 0.5) -> None:
        super().__init__()
        ours = _recognizer_of("first", first).words
        theirs = _recognizer_of("second", second).words
        if ours.vocabulary != theirs.vocabulary:
            raise ValueError("both systems need the same vocabulary, in the same order")
        if ours.extra_repr() != theirs.extra_repr():
            raise ValueError(f"both systems need the same states, got {ours} and {theirs}")
        self.first = first
        self.second = second
        self.weight = checks.number("weight", weight, minimum=0, maximum=1)
        self.oracle = first.oracle or second.oracle

    def learn(self, fitter: Fitter, name: str) -> None:
        self.first.learn(fitter, f"{name}-first")
        self.second.learn(fitter, f"{name}-second")

    def scores(self, batch: Batch) -> Tensor:
        return torch.lerp(self.first.scores(batch), self.second.scores(batch), self.weight)

    def estimate(self, batch: Batch) -> Estimate | None:
        return self.first.estimate(batch) or self.second.estimate(batch)
