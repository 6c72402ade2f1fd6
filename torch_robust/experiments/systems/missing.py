"""Systems that work from a mask."""

from pathlib import Path

from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.pictures import draw_spectrograms
from torch_robust.environment.noise import QuietFramesNoise
from torch_robust.experiments.feeding.conditions import Batch, Batches
from torch_robust.experiments.feeding.material import Material
from torch_robust.experiments.systems.base import System
from torch_robust.missing.classifier import MaskClassifier
from torch_robust.missing.masks import oracle_mask, subtract_reliable
from torch_robust.recognition.missing import MarginalScores, reconstruct_from_states
from torch_robust.recognition.recognizer import Recognizer

_CLASSIFIER_UTTERANCES = 400
_PASS_PENALTY = 20.0


class MissingFeatureSystem(System):
    """A ``scorer`` alone decodes the incomplete spectra. A ``recognizer`` decodes spectra that were filled
    in by ``reconstruction``, or else from the scorer's best states.

    Args:
        mask: Without one, the oracle mask is used.
        threshold_db: Of the oracle mask, also as the classifier's training target.
        subtraction: Applied to the reliable cells.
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
        self.recognizer, self.reconstruction, self.scorer = recognizer, reconstruction, scorer
        self.mask, self.subtraction, self.oracle = mask, subtraction, mask is None
        self.noise_estimator = QuietFramesNoise() if noise_estimator is None else noise_estimator
        self.threshold_db = checks.number("threshold_db", threshold_db)

    def _oracle_mask(self, batch: Batch) -> Tensor:
        return oracle_mask(*batch.oracle, threshold_db=self.threshold_db)

    def learn(self, material: Material, name: str) -> None:
        super().learn(material, name)
        if isinstance(classifier := self.mask, MaskClassifier):
            mixed = material.mixtures(1, (20, 15, 10, 5, 0))
            mixed = mixed[:: 1 + len(mixed) // _CLASSIFIER_UTTERANCES]

            def fit() -> None:
                masks = Batches(mixed, material.front_end).map(lambda batch: batch.unpadded(self._oracle_mask(batch)))
                classifier.fit_masks([utterance.waveform for utterance in mixed], masks)

            material.fit_once(classifier, f"{self.threshold_db} {classifier.means.shape}", fit)

    def _observe(self, batch: Batch) -> tuple[Tensor, Tensor]:
        noisy, lengths = batch.features
        noise = self.noise_estimator(noisy, lengths)
        if self.mask is None:
            mask = self._oracle_mask(batch)
        else:
            mask = (
                self.mask(*batch.waveforms)
                if isinstance(self.mask, MaskClassifier)
                else self.mask(noisy, noise, lengths=lengths)
            )
        return subtract_reliable(self.subtraction, noisy, mask, noise, lengths), mask

    def scores(self, batch: Batch) -> Tensor:
        (observed, mask), lengths = self._observe(batch), batch.features[1]
        if self.reconstruction is not None:
            observed = self.reconstruction(observed, mask, lengths=lengths).mean
        if self.scorer is not None:
            scores, first = self.scorer(observed, mask, lengths=lengths), self.scorer.recognizer
            if self.recognizer is not None:
                states = first.words.decode(scores, lengths, penalty=_PASS_PENALTY)[1]
                observed = reconstruct_from_states(first, observed, mask, states).mean
        return scores if self.recognizer is None else self.recognizer(observed, lengths)

    def illustrate(self, example: Batch, path: Path) -> None:
        if self.reconstruction is not None:
            observed, mask = self._observe(example)
            panels = {"clean": example.oracle[0], "noisy": example.features[0], "mask": mask.float()}
            panels["reconstruction" + " (oracle mask)" * self.oracle] = self.reconstruction(observed, mask).mean
            seconds = len(example.utterances[0].waveform) / example.front_end.sample_rate
            draw_spectrograms({name: cells[0] for name, cells in panels.items()}, seconds, path)
