"""A GMM-HMM recogniser for connected words."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.fitting import CleanSpeech
from torch_robust._utils.modules import Float32Module, unrounded
from torch_robust._utils.padding import masked, prepare
from torch_robust._utils.precision import full_precision, require_float64
from torch_robust.features.cepstra import RecognizerFeatures
from torch_robust.mixtures.values import Mixture
from torch_robust.recognition.scores import state_scores
from torch_robust.recognition.training import first_batches, viterbi_training
from torch_robust.recognition.words import WordModels, Words


class Recognizer(Float32Module):
    """Whole-word HMMs with diagonal Gaussian mixtures (Rabiner and Juang 1993).

    ``train_recognizer`` fits it from transcripts. ``forward`` gives state scores and ``words.decode`` takes any, so
    other scorers can stand in.

    Args:
        vocabulary: The words.
        features: The map from log mel to the modelled features.
        states, silence_states: See ``WordModels``.
        gaussians: In each state.
        variance_floor: As a share of the variance of all training frames.
        silence_floor: Silence's variances are at least this share of the speech states' average.
            Broad Gaussians let a recogniser of clean speech bear leftover noise, so with mean normalisation the two
            are 0.8 and 1 unless given. Without it they are 0.01 and 0, which suits the scorers that model the
            noise themselves. Give those values, too, when training on noisy speech.

    Example:
        >>> from torch_robust.features import RecognizerFeatures
        >>> recognizer = Recognizer(["yes", "no"], RecognizerFeatures(23), states=4)
        >>> recognizer(torch.randn(1, 50, 23)).shape
        torch.Size([1, 50, 11])
    """

    weights: Tensor
    means: Tensor
    variances: Tensor

    def __init__(
        self,
        vocabulary: Sequence[str],
        features: RecognizerFeatures,
        *,
        states: int = 10,
        silence_states: int = 3,
        gaussians: int = 3,
        variance_floor: float | None = None,
        silence_floor: float | None = None,
    ) -> None:
        super().__init__()
        self.features = features
        self.words = WordModels(vocabulary, states=states, silence_states=silence_states)
        self.gaussians = checks.integer("gaussians", gaussians)
        if variance_floor is None:
            variance_floor = 0.8 if features.normalize else 0.01
        if silence_floor is None:
            silence_floor = 1.0 if features.normalize else 0.0
        self.variance_floor = checks.number("variance_floor", variance_floor, above=0)
        self.silence_floor = checks.number("silence_floor", silence_floor, minimum=0)
        shape = self.words.size, gaussians, features.size
        self.register_buffer("weights", torch.full(shape[:2], 1 / gaussians))
        self.register_buffer("means", torch.zeros(shape))
        self.register_buffer("variances", torch.ones(shape))

    def extra_repr(self) -> str:
        return f"gaussians={self.gaussians}, variance_floor={self.variance_floor}, silence_floor={self.silence_floor}"

    def mixtures(self, dtype: torch.dtype = torch.float32) -> Mixture:
        """Every state's mixture, with ``(states,)`` as the leading axis."""
        return Mixture(self.weights.to(dtype), self.means.to(dtype), self.variances.to(dtype))

    def require_log_mel(self, user: str) -> None:
        features = self.features
        if features.cepstra is not None or features.derivatives or features.normalize:
            raise ValueError(
                f"{user} needs a recogniser of plain log mel (cepstra=None, derivatives=0, normalize=False), "
                f"got {features.extra_repr()}"
            )

    def forward(self, log_mel: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Score a batch.

        Args:
            log_mel: ``(batch, time, bands)``.
            lengths: ``(batch,)`` frames, or None.

        Returns:
            The log density of each frame in each state, ``(batch, time, states)``.
        """
        log_mel, valid = prepare("log_mel", log_mel, lengths)
        scores = state_scores(self.features(log_mel, lengths), self.mixtures(log_mel.dtype))
        return masked(scores, valid)

    @unrounded
    def transcribe(self, log_mel: Tensor, lengths: Tensor | None = None) -> list[Words]:
        """The best words for each utterance of ``(batch, time, bands)`` log mel."""
        words, _ = self.words.decode(self(log_mel, lengths), lengths)
        return words

    def fit_clean(self, speech: CleanSpeech) -> None:
        """In an experiment: train on the clean speech and its transcripts."""
        speech.fit_once(self, lambda: train_recognizer(self, speech.utterances, speech.transcripts))


@unrounded
@full_precision
@torch.no_grad()
def train_recognizer(
    recognizer: Recognizer,
    utterances: Sequence[Tensor],
    transcripts: Sequence[Sequence[str]],
    *,
    iterations: int = 4,
) -> None:
    """Viterbi training (Rabiner and Juang 1993), doubling the Gaussians in stages.

    In a process group every process passes all utterances, works on its share and gets the same model.

    Args:
        recognizer: Fitted in place.
        utterances: ``(time, bands)`` log mel.
        transcripts: The words of each.
        iterations: Rounds of alignment and update in each stage; the first has twice as many.

    Example:
        >>> from torch_robust.features import RecognizerFeatures
        >>> from torch_robust.recognition import Recognizer
        >>> recognizer = Recognizer(["low", "high"], RecognizerFeatures(23), states=2, gaussians=1)
        >>> low, high = torch.randn(2, 60, 23)
        >>> low[20:40, :10] += 8
        >>> high[20:40, 10:] += 8
        >>> train_recognizer(recognizer, [low, high], [["low"], ["high"]])
        >>> recognizer.words.insertion_penalty += 100
        >>> recognizer.transcribe(high[None])
        [('high',)]
    """
    require_float64("train_recognizer", recognizer.means.device)
    checks.integer("iterations", iterations)
    if not utterances or len(utterances) != len(transcripts):
        raise ValueError(f"expected one transcript an utterance, got {len(transcripts)} for {len(utterances)}")
    models = recognizer.words
    batches = first_batches(models, recognizer.features, utterances, transcripts, like=recognizer.means)
    mixtures = recognizer.mixtures(recognizer.means.dtype)
    mixtures = viterbi_training(
        models, mixtures, batches, iterations=iterations, variance_floor=recognizer.variance_floor
    )

    silent = models.silence_states
    speech_average = (mixtures.weights[silent:, :, None] * mixtures.variances[silent:]).sum(1).mean(0)
    mixtures.variances[:silent].clamp_(min=recognizer.silence_floor * speech_average)
    recognizer.weights.copy_(mixtures.weights)
    recognizer.means.copy_(mixtures.means)
    recognizer.variances.copy_(mixtures.variances)
