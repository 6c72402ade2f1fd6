"""What training, evaluation and transcription expect of a system."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from torch_robust._utils import processes
from torch_robust.experiments.feeding.conditions import Batch, Batches
from torch_robust.experiments.feeding.material import Material
from torch_robust.experiments.scoring.errors import word_errors
from torch_robust.recognition.words import WordModels, Words


class System(nn.Module):
    """Subclasses give ``scores``, and ``learn`` if they need more than clean speech."""

    oracle = False
    """Whether it reads the separate speech and noise, which real recordings do not have."""
    by_speaker = False
    """Whether a batch must be one speaker's utterances, in order."""
    isolated = False
    """Whether every utterance is one word."""

    @property
    def words(self) -> WordModels | None:
        """The word models that are decoded, if the system has any."""
        return next((module for module in self.modules() if isinstance(module, WordModels)), None)

    def learn(self, material: Material, name: str) -> None:
        """Fit the system that is stored as ``name``."""
        material.fit_to_clean(self)

    def scores(self, batch: Batch) -> Tensor:
        """``(batch, time, states)`` log scores."""
        raise NotImplementedError

    def hypotheses(self, batch: Batch, penalties: Sequence[float | None]) -> list[tuple[Words, ...]]:
        """For each utterance, its words under each insertion penalty; ``None`` is the stored one."""
        scores, words = self.scores(batch), self.words
        if words is None:
            raise NotImplementedError("a system without word models must give its own hypotheses")
        decoded = [
            words.decode(scores, batch.features[1], penalty=penalty, isolated=self.isolated)[0] for penalty in penalties
        ]
        return list(zip(*decoded, strict=True))

    def transcribe(self, batches: Batches) -> list[Words]:
        return [words for (words,) in batches.map(lambda batch: self.hypotheses(batch, [None]), self.by_speaker)]

    def illustrate(self, example: Batch, path: Path) -> None:
        """Draw the system at work on one noisy utterance, if there is something to see."""


@torch.no_grad()
def dev_accuracies(system: System, material: Material, penalties: Sequence[float]) -> torch.Tensor:
    """Word accuracy on the tuning set under each penalty."""
    tuning = material.tuning
    hypotheses = tuning.map(lambda batch: system.hypotheses(batch, penalties), system.by_speaker)
    counts = torch.zeros(len(penalties) + 1, dtype=torch.float64)
    for utterance, options in zip(tuning.utterances, hypotheses, strict=True):
        counts += torch.tensor([len(utterance.words), *(sum(word_errors(utterance.words, words)) for words in options)])
    counts = torch.stack(processes.gather(counts)).sum(0)
    return 100 * (1 - counts[1:] / counts[0])
