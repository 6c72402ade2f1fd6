"""What training, evaluation and transcription expect of a system."""

from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from torch_robust._utils import processes
from torch_robust._utils.padding import valid_steps
from torch_robust.data.batches import Batch, Batches
from torch_robust.data.corpora import Utterance
from torch_robust.evaluation.errors import mistakes
from torch_robust.features.mel import MelFrontEnd
from torch_robust.features.resynthesis import apply_gain
from torch_robust.frontends.base import Cleaned, FrontEnd
from torch_robust.mixtures.values import Estimate
from torch_robust.recognition.recognizer import Recognizer
from torch_robust.recognition.words import WordModels, Words
from torch_robust.training.fitter import Fitter


class System(nn.Module):
    """Subclasses give ``scores``, and ``learn`` if they need more than clean speech.

    Example:
        >>> class Louder(System):
        ...     def __init__(self, recognizer):
        ...         super().__init__()
        ...         self.recognizer = recognizer
        ...
        ...     def scores(self, batch):
        ...         log_mel, lengths = batch.features
        ...         return self.recognizer(log_mel + 1, lengths)
    """

    oracle = False
    """Whether it reads the separate speech and noise, which real recordings do not have."""
    by_speaker = False
    """Whether a batch must be one speaker's utterances, in order."""
    isolated = False
    """Whether every utterance is one word."""
    open_vocabulary = False
    """Whether it can give words that it was never trained on."""
    gives_waveform = False
    """Whether all that it does to noise is in ``enhance``, so that it can stand before a pretrained recogniser."""

    @property
    def words(self) -> WordModels | None:
        """The word models that are decoded, if the system has any."""
        return next((module for module in self.modules() if isinstance(module, WordModels)), None)

    def learn(self, fitter: Fitter, name: str) -> None:
        """Fit the system that is stored as ``name``."""
        fitter.fit_to_clean(self)

    def learn_cleaner(self, fitter: Fitter) -> None:
        """Fit only what ``enhance`` needs."""
        for part in self.children():
            if not isinstance(part, Recognizer):
                fitter.fit_to_clean(part)

    def tune(self, tuning: Batches, penalties: Sequence[float]) -> float:
        """Keep the best insertion penalty and return its dev accuracy. Of equals, the middle one wins."""
        penalties = penalties[:1] if self.isolated or self.open_vocabulary else penalties
        accuracies = dev_accuracies(self, tuning, penalties)
        winners = (accuracies == accuracies.max()).nonzero()[:, 0]
        if self.words is not None:
            self.words.insertion_penalty.fill_(penalties[int(winners[len(winners) // 2])])
        return float(accuracies.max())

    def scores(self, batch: Batch) -> Tensor:
        """``(batch, time, states)`` log scores."""
        raise NotImplementedError

    def hypotheses(self, batch: Batch, penalties: Sequence[float | None]) -> list[tuple[Words, ...]]:
        """For each utterance, its words under each insertion penalty; ``None`` is the stored one."""
        words = self.words
        if words is None:
            raise NotImplementedError("a system without word models must give its own hypotheses")
        decoded, _ = words.decode_under(self.scores(batch), batch.frame_lengths, penalties, isolated=self.isolated)
        return [tuple(decoded[first : first + len(penalties)]) for first in range(0, len(decoded), len(penalties))]

    def transcribe(self, batches: Batches) -> list[Words]:
        return [words for (words,) in batches.map(lambda batch: self.hypotheses(batch, [None]), self.by_speaker)]

    def as_scored(self, words: Words) -> Words:
        """A transcript in the spelling of its hypotheses."""
        return words

    def estimate(self, batch: Batch) -> Estimate | None:
        """The clean log mel that it infers on the way, if it does."""
        return None

    def enhance(self, batch: Batch) -> Tensor | None:
        """The ``(batch, samples)`` waveform under the gain that its estimate implies, if it has one."""
        estimate = self.estimate(batch)
        return None if estimate is None else filtered(batch, estimate.mean)

    def mixes(self, batch: Batch, dries: Sequence[float]) -> list[Tensor] | None:
        """The waveform of ``enhance`` with each of these fractions of the input added, if it has one."""
        cleaned = self.enhance(batch)
        return None if cleaned is None else [cleaned.lerp(batch.waveforms[0], dry) for dry in dries]

    def illustrate(self, example: Batch, path: Path) -> None:
        """Draw the system at work on one noisy utterance, if there is something to see."""


def filtered(batch: Batch, clean: Tensor) -> Tensor:
    """The batch's waveform, lowered wherever its log mel exceeds ``clean``."""
    waveform, lengths = batch.waveforms
    gain = Cleaned(clean, torch.zeros_like(clean), *batch.features).gain(dry=0.0)
    return apply_gain(waveform, gain, batch.frame_lengths, batch.front_end, lengths=lengths)


class SystemFrontEnd(FrontEnd):
    """The part of a system that cleans features, as a front end."""

    def __init__(self, front_end: MelFrontEnd, system: System) -> None:
        super().__init__(front_end)
        self.system = system

    def _batch(self, waveform: Tensor, lengths: Tensor | None) -> Batch:
        counts = valid_steps(waveform, lengths).sum(1).tolist()
        rows = [row[:count] for row, count in zip(waveform, counts, strict=True)]
        return Batch([Utterance("", row, (), speaker="") for row in rows], self.front_end)

    @torch.no_grad()
    def cleans(self) -> bool:
        silence = torch.zeros(1, self.sample_rate)
        return not self.system.oracle and self.system.estimate(self._batch(silence, None)) is not None

    def estimate(self, waveform: Tensor, lengths: Tensor | None = None) -> Cleaned:
        batch = self._batch(waveform, lengths)
        estimate = self.system.estimate(batch)
        if estimate is None:
            raise ValueError(f"a {type(self.system).__name__} with these settings infers no clean features")
        return Cleaned(estimate.mean, estimate.variance, *batch.features)


@torch.no_grad()
def dev_accuracies(
    system: System, tuning: Batches, penalties: Sequence[float | None], spelt: Callable[[Words], Sequence[str]] = tuple
) -> Tensor:
    """Under each penalty, over all processes' shares. It counts characters if the words are ``spelt`` as a string."""
    hypotheses = tuning.map(lambda batch: system.hypotheses(batch, penalties), system.by_speaker)
    references = [spelt(system.as_scored(utterance.words)) for utterance in tuning.utterances]
    counts = []
    for reference, options in zip(references, hypotheses, strict=True):
        counts.append([len(mistakes(reference, spelt(words))) for words in options])
    errors = torch.tensor(counts, dtype=torch.float64).view(-1, len(penalties)).sum(0)
    words = sum(map(len, references))
    return 100 * (1 - torch.stack(processes.gather(errors)).sum(0) / sum(processes.gather(words)))
