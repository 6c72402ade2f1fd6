"""Systems that clean features, score softly or adapt the recogniser."""

from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.padding import valid_steps
from torch_robust.data.batches import Batch, Batches
from torch_robust.environment.noise import noise_from_frames
from torch_robust.experiments.systems.base import System
from torch_robust.mixtures.values import Estimate
from torch_robust.recognition.recognizer import Recognizer, train_recognizer
from torch_robust.recognition.uncertainty import SoftScores, UncertainScores
from torch_robust.recognition.vts import ModelVTS
from torch_robust.training.fitter import Fitter
from torch_robust.training.noisy_sets import noisy_copies


class CleanedSystem(System):
    """A recogniser behind an optional cleaner.

    Args:
        recognizer: Trained on the clean speech, unless ``noisy_copies`` says otherwise.
        cleaner: Called as ``cleaner(noisy, noise, lengths=...)``.
        noise_estimator: Without one, the cleaner gets the true noise's mean and variance: an oracle.
        uncertainty: Above zero, the scale of ``UncertainScores``.
        noisy_copies: Above zero, train the recogniser on so many noisy, then cleaned, copies of the speech.
        isolated: Decode exactly one word.

    Example:
        >>> from torch_robust.environment import QuietFramesNoise, SpectralSubtraction
        >>> from torch_robust.features import RecognizerFeatures
        >>> from torch_robust.recognition import Recognizer
        >>> recognizer = Recognizer(["yes", "no"], RecognizerFeatures(23))
        >>> CleanedSystem(recognizer, SpectralSubtraction(), QuietFramesNoise()).oracle
        False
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
        self.recognizer = recognizer
        self.cleaner = cleaner
        self.noise_estimator = noise_estimator
        self.uncertainty = checks.number("uncertainty", uncertainty, minimum=0)
        self.noisy_copies = checks.integer("noisy_copies", noisy_copies, 0)
        self.isolated = checks.flag("isolated", isolated)
        self.oracle = cleaner is not None and noise_estimator is None
        self.gives_waveform = not (uncertainty or noisy_copies or isolated)

    def clean(self, batch: Batch) -> Estimate:
        noisy, lengths = batch.features
        if self.cleaner is None:
            return Estimate(noisy, 0 * noisy)
        if self.noise_estimator is None:
            noise = noise_from_frames(batch.oracle.noise, valid_steps(noisy, lengths))
        else:
            noise = self.noise_estimator(noisy, lengths)
        return self.cleaner(noisy, noise, lengths=lengths)

    def estimate(self, batch: Batch) -> Estimate | None:
        return None if self.cleaner is None else self.clean(batch)

    def learn(self, fitter: Fitter, name: str) -> None:
        if not self.noisy_copies:
            return super().learn(fitter, name)
        if self.cleaner is not None:
            fitter.fit_to_clean(self.cleaner)
        mixed = noisy_copies(fitter.material, self.noisy_copies)
        cleaned = Batches(mixed, fitter.material.front_end).map(lambda batch: batch.unpadded(self.clean(batch).mean))
        train_recognizer(self.recognizer, cleaned, [utterance.words for utterance in mixed])

    def scores(self, batch: Batch) -> Tensor:
        estimate = self.clean(batch)
        if self.uncertainty:
            return UncertainScores(self.recognizer, scale=self.uncertainty)(estimate, batch.frame_lengths)
        return self.recognizer(estimate.mean, batch.frame_lengths)


class SoftSystem(System):
    """Decodes the soft scores of the noisy features (Kristjansson 2002, chapter 10).

    Args:
        scorer: Holds the recogniser.
        noise_estimator: Called as ``noise_estimator(noisy, lengths)``.

    Example:
        >>> from torch_robust.environment import QuietFramesNoise
        >>> from torch_robust.features import RecognizerFeatures
        >>> from torch_robust.recognition import Recognizer, SoftScores
        >>> plain = RecognizerFeatures(23, cepstra=None, derivatives=0, normalize=False)
        >>> SoftSystem(SoftScores(Recognizer(["yes", "no"], plain)), QuietFramesNoise()).words.vocabulary
        ('yes', 'no')
    """

    def __init__(self, scorer: SoftScores, noise_estimator: nn.Module) -> None:
        super().__init__()
        self.scorer = scorer
        self.noise_estimator = noise_estimator

    def scores(self, batch: Batch) -> Tensor:
        noisy, lengths = batch.features
        return self.scorer(noisy, self.noise_estimator(noisy, lengths), lengths=lengths)


class AdaptedSystem(System):
    """Decodes with a recogniser that is adapted to each utterance (Acero et al. 2000).

    Args:
        scorer: Holds the recogniser.

    Example:
        >>> from torch_robust.features import RecognizerFeatures
        >>> from torch_robust.recognition import ModelVTS, Recognizer
        >>> recognizer = Recognizer(["yes", "no"], RecognizerFeatures(23, normalize=False))
        >>> AdaptedSystem(ModelVTS(recognizer)).words.vocabulary
        ('yes', 'no')
    """

    def __init__(self, scorer: ModelVTS) -> None:
        super().__init__()
        self.scorer = scorer

    def scores(self, batch: Batch) -> Tensor:
        noisy, lengths = batch.features
        return self.scorer(noisy, lengths, self.scorer.estimate(noisy, lengths))
