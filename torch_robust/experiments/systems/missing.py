"""Systems that work from a mask."""

from pathlib import Path

from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.pictures import save_figure, spectrograms
from torch_robust.data.batches import Batch, Batches
from torch_robust.environment.noise import QuietFramesNoise
from torch_robust.experiments.systems.base import System
from torch_robust.missing.classifier import MaskClassifier
from torch_robust.missing.masks import oracle_mask, subtract_reliable
from torch_robust.mixtures.values import Estimate
from torch_robust.recognition.missing import MarginalScores, reconstruct_from_states
from torch_robust.recognition.recognizer import Recognizer
from torch_robust.training.fitter import Fitter
from torch_robust.training.noisy_sets import noisy_copies

_CLASSIFIER_UTTERANCES = 400
_PASS_PENALTY = 20.0


class MissingFeatureSystem(System):
    """Recognition from a mask, in the ways that Raj, Seltzer and Stern (2004) compare.

    Args:
        recognizer: Decodes spectra that were filled in by ``reconstruction``, or else from the scorer's best states.
        reconstruction: Called as ``reconstruction(noisy, mask, lengths=...)``.
        scorer: Alone, it decodes the incomplete spectra.
        mask: Without one, the oracle mask is used.
        subtraction: Applied to the reliable cells.
        noise_estimator: For the mask and the subtraction; the quietest frames, unless given.
        threshold_db: Of the oracle mask, also as the classifier's training target.

    Example:
        >>> from torch_robust.features import RecognizerFeatures
        >>> from torch_robust.missing import ClusterReconstruction
        >>> from torch_robust.recognition import Recognizer
        >>> MissingFeatureSystem(Recognizer(["yes", "no"], RecognizerFeatures(23)), ClusterReconstruction(23)).oracle
        True
    """

    def __init__(
        self,
        recognizer: Recognizer | None = None,
        reconstruction: nn.Module | None = None,
        scorer: MarginalScores | None = None,
        mask: nn.Module | None = None,
        subtraction: nn.Module | None = None,
        noise_estimator: nn.Module | None = None,
        *,
        threshold_db: float = 0.0,
    ) -> None:
        super().__init__()
        if (reconstruction is None) == (scorer is None) or (reconstruction is not None and recognizer is None):
            raise ValueError("give a scorer, a scorer and a recognizer, or a reconstruction and a recognizer")
        # The recogniser is registered first, so that its word models are the ones decoded.
        self.recognizer = recognizer
        self.reconstruction = reconstruction
        self.scorer = scorer
        self.mask = mask
        self.subtraction = subtraction
        self.oracle = mask is None
        self.gives_waveform = reconstruction is not None
        self.noise_estimator = QuietFramesNoise() if noise_estimator is None else noise_estimator
        self.threshold_db = checks.number("threshold_db", threshold_db)

    def _oracle_mask(self, batch: Batch) -> Tensor:
        return oracle_mask(*batch.oracle, threshold_db=self.threshold_db)

    def _fit_classifier(self, classifier: MaskClassifier, fitter: Fitter) -> None:
        mixed = noisy_copies(fitter.material, 1, (20, 15, 10, 5, 0))
        mixed = mixed[:: 1 + len(mixed) // _CLASSIFIER_UTTERANCES]
        masks = Batches(mixed, fitter.material.front_end).map(lambda batch: batch.unpadded(self._oracle_mask(batch)))
        classifier.fit_masks([utterance.waveform for utterance in mixed], masks)

    def _learn_mask(self, fitter: Fitter) -> None:
        if isinstance(classifier := self.mask, MaskClassifier):
            fitter.fit_once(classifier, lambda: self._fit_classifier(classifier, fitter), self.threshold_db)

    def learn(self, fitter: Fitter, name: str) -> None:
        super().learn(fitter, name)
        self._learn_mask(fitter)

    def learn_cleaner(self, fitter: Fitter) -> None:
        super().learn_cleaner(fitter)
        self._learn_mask(fitter)

    def _observe(self, batch: Batch) -> tuple[Tensor, Tensor]:
        noisy, lengths = batch.features
        noise = self.noise_estimator(noisy, lengths)
        if self.mask is None:
            mask = self._oracle_mask(batch)
        elif isinstance(self.mask, MaskClassifier):
            mask = self.mask(*batch.waveforms)
        else:
            mask = self.mask(noisy, noise, lengths=lengths)
        return subtract_reliable(self.subtraction, noisy, mask, noise, lengths), mask

    def scores(self, batch: Batch) -> Tensor:
        observed, mask = self._observe(batch)
        lengths = batch.frame_lengths
        if self.reconstruction is not None:
            observed = self.reconstruction(observed, mask, lengths=lengths).mean
        if self.scorer is not None:
            scores = self.scorer(observed, mask, lengths=lengths)
            if self.recognizer is not None:
                first = self.scorer.recognizer
                _, states = first.words.decode(scores, lengths, penalty=_PASS_PENALTY)
                observed = reconstruct_from_states(first, observed, mask, states).mean
        return scores if self.recognizer is None else self.recognizer(observed, lengths)

    def estimate(self, batch: Batch) -> Estimate | None:
        if self.reconstruction is None:
            return None
        return self.reconstruction(*self._observe(batch), lengths=batch.frame_lengths)

    def illustrate(self, example: Batch, path: Path) -> None:
        if self.reconstruction is not None:
            observed, mask = self._observe(example)
            panels = {"clean": example.oracle.speech, "noisy": example.features.log_mel, "mask": mask.float()}
            panels["reconstruction" + " (oracle mask)" * self.oracle] = self.reconstruction(observed, mask).mean
            seconds = len(example.utterances[0].waveform) / example.front_end.sample_rate
            save_figure(spectrograms({name: cells[0] for name, cells in panels.items()}, seconds), path)
