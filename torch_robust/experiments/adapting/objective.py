"""What adaptation minimises, and how it is scored on held-out material."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_robust.data.corpora import Utterance
from torch_robust.data.read_speech import RATE
from torch_robust.evaluation.errors import word_errors
from torch_robust.evaluation.text import normalized
from torch_robust.evaluation.transcribing import enhanced, transcripts
from torch_robust.experiments.adapting.material import Material
from torch_robust.experiments.adapting.scenes import held_out_scenes
from torch_robust.experiments.feeding.scenes import Scene, stacked
from torch_robust.experiments.fitting.spectral_objectives import SpectralObjective
from torch_robust.experiments.schema import PerceptualLoss
from torch_robust.features.spectra import hop_at
from torch_robust.frontends.spectral import SpectralFrontEnd
from torch_robust.frontends.spectral_cleaner import SpectralCleaner, amplitude_gain
from torch_robust.mixtures import Estimate
from torch_robust.recognition.pretrained.recognizer import PretrainedRecognizer

RECOGNIZER_WEIGHT = 10.0
ANCHOR_WEIGHT = 10.0
_VARIANCE_FLOOR = 0.1


def divergence(start: Estimate, now: Estimate) -> Tensor:
    """KL(start || now), averaged over the cells. It holds those cells tightest that the start was surest of."""
    variance = now.variance + _VARIANCE_FLOOR
    ratio = (start.variance + _VARIANCE_FLOOR) / variance
    return ((now.mean - start.mean).square() / variance + ratio - ratio.log() - 1).mean() / 2


class _Frozen(NamedTuple):
    """No module, so that neither is trained or is in a checkpoint."""

    recognizer: PretrainedRecognizer
    start: SpectralCleaner


class AdaptationObjective(nn.Module):
    """The loss of mixed scenes, plus a recogniser's loss on transcribed utterances. Either may be left out."""

    def __init__(
        self, front_end: SpectralFrontEnd, recognizer: PretrainedRecognizer | None, perceptual: PerceptualLoss | None
    ) -> None:
        super().__init__()
        self.frozen = None
        if recognizer is not None:
            self.frozen = _Frozen(recognizer, copy.deepcopy(front_end.spectral).requires_grad_(False))
        self.scenes = SpectralObjective(front_end.spectral.requires_grad_(), compiled=False, perceptual_loss=perceptual)
        self.dry = front_end.dry

    def recognition_losses(self, utterance: Utterance) -> tuple[Tensor, Tensor]:
        """The recogniser's loss behind the front end, and how far the front end has moved from its start."""
        assert self.frozen is not None
        cleaner = self.scenes.cleaner
        waveform = utterance.waveform[None].to(cleaner.band_of_bins.device)
        analysis = cleaner.analyse(waveform, None, RATE)
        cleaned = cleaner.filtered(analysis, amplitude_gain(analysis.posterior.mean))
        cleaned = cleaner.mixed(cleaned, waveform, self.dry, hop_at(RATE))
        start = self.frozen.start.analyse(waveform, None, RATE).posterior
        loss = self.frozen.recognizer.loss(cleaned, [" ".join(utterance.words)])[0]
        return loss, divergence(start, analysis.posterior)

    def forward(self, scenes: Scene | None, utterances: Sequence[Utterance]) -> Tensor:
        terms = [] if scenes is None else [self.scenes(scenes, 0)]
        for utterance in utterances:
            loss, moved = self.recognition_losses(utterance)
            terms.append((RECOGNIZER_WEIGHT * loss + ANCHOR_WEIGHT * moved) / len(utterances))
        return torch.stack(terms).sum()


class HeldOut:
    """Scores the front end that ``objective`` trains, as it then stands."""

    def __init__(
        self, material: Material, front_end: SpectralFrontEnd, objective: AdaptationObjective, device: str
    ) -> None:
        self.front_end = front_end
        self.objective = objective
        self.scenes = None if material.mixing is None else stacked(held_out_scenes(material.mixing), device)
        self.utterances = [] if material.transcribed is None else material.transcribed.held_out

    def loss(self) -> float:
        """That of training, without the pull to the start."""
        total = 0.0 if self.scenes is None else float(self.objective(self.scenes, []))
        for utterance in self.utterances:
            total += RECOGNIZER_WEIGHT * float(self.objective.recognition_losses(utterance)[0]) / len(self.utterances)
        return total

    def _wer(self, recognizer: PretrainedRecognizer) -> float:
        cleaned = enhanced(self.front_end, [utterance.waveform for utterance in self.utterances], None)
        errors = 0
        words = 0
        for utterance, text in zip(self.utterances, transcripts(recognizer, cleaned), strict=True):
            reference = normalized(" ".join(utterance.words), recognizer.language)
            errors += sum(word_errors(reference, normalized(text, recognizer.language)))
            words += len(reference)
        return 100 * errors / max(words, 1)

    def measures(self) -> dict[str, float]:
        measures = {"loss": self.loss()}
        if self.scenes is not None:
            noisy, speech, _ = self.scenes
            error = self.front_end.enhance(noisy, dry=0.0, sample_rate=RATE) - speech
            measures["snr"] = 10 * float((speech.square().sum() / error.square().sum()).log10())
        if self.objective.frozen is not None:
            measures["wer"] = self._wer(self.objective.frozen.recognizer)
        return measures
