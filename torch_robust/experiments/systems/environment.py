"""Systems that clean features, score softly or adapt the recogniser."""

from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.padding import valid_steps
from torch_robust.environment.noise import noise_from_frames
from torch_robust.experiments.feeding.conditions import Batch, Batches
from torch_robust.experiments.feeding.material import Material
from torch_robust.experiments.systems.base import System
from torch_robust.mixtures.values import Estimate
from torch_robust.recognition.recognizer import Recognizer
from torch_robust.recognition.training import train_recognizer
from torch_robust.recognition.uncertainty import SoftScores, UncertainScores
from torch_robust.recognition.vts import ModelVTS


class CleanedSystem(System):
    """A recogniser behind an optional cleaner.

    Args:
        noise_estimator: Without one, the cleaner gets the true noise's mean and variance: an oracle.
        uncertainty: Above zero, the scale of ``UncertainScores``.
        noisy_copies: Above zero, train the recogniser on so many noisy, then cleaned, copies of the speech.
        isolated: Decode exactly one word.
    """

    def __init__(
        self,
        recognizer: Recognizer,
        cleaner: nn.Module | None = None,
        noise_estimator: nn.Module | None = None,
        *,
        uncertainty: float = 0.0,
        noisy_copies: int = 0,
        isolated: bool = False,
    ) -> None:
        super().__init__()
        self.recognizer, self.cleaner, self.noise_estimator = recognizer, cleaner, noise_estimator
        self.uncertainty = checks.number("uncertainty", uncertainty, minimum=0)
        self.noisy_copies = checks.integer("noisy_copies", noisy_copies, 0)
        self.isolated = checks.flag("isolated", isolated)
        self.oracle = cleaner is not None and noise_estimator is None

    def clean(self, batch: Batch) -> Estimate:
        noisy, lengths = batch.features
        if self.cleaner is None:
            return Estimate(noisy, 0 * noisy)
        if self.noise_estimator is None:
            return self.cleaner(noisy, noise_from_frames(batch.oracle[1], valid_steps(noisy, lengths)), lengths=lengths)
        return self.cleaner(noisy, self.noise_estimator(noisy, lengths), lengths=lengths)

    def learn(self, material: Material, name: str) -> None:
        if not self.noisy_copies:
            return super().learn(material, name)
        if self.cleaner is not None:
            material.fit_to_clean(self.cleaner)
        mixed = material.mixtures(self.noisy_copies)
        cleaned = Batches(mixed, material.front_end).map(lambda batch: batch.unpadded(self.clean(batch).mean))
        train_recognizer(self.recognizer, cleaned, [utterance.words for utterance in mixed])

    def scores(self, batch: Batch) -> Tensor:
        estimate, lengths = self.clean(batch), batch.features[1]
        if self.uncertainty:
            return UncertainScores(self.recognizer, scale=self.uncertainty)(estimate, lengths)
        return self.recognizer(estimate.mean, lengths)


class SoftSystem(System):
    def __init__(self, scorer: SoftScores, noise_estimator: nn.Module) -> None:
        super().__init__()
        self.scorer, self.noise_estimator = scorer, noise_estimator

    def scores(self, batch: Batch) -> Tensor:
        noisy, lengths = batch.features
        return self.scorer(noisy, self.noise_estimator(noisy, lengths), lengths=lengths)


class AdaptedSystem(System):
    def __init__(self, scorer: ModelVTS) -> None:
        super().__init__()
        self.scorer = scorer

    def scores(self, batch: Batch) -> Tensor:
        return self.scorer(*batch.features, self.scorer.estimate(*batch.features))
