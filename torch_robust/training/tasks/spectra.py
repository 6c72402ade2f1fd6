"""The two parts of a spectral front end, which learn in turn: its spectral cleaner, then the features behind it."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torch_robust.data.read_speech import RATE
from torch_robust.features.mel import MelFrontEnd
from torch_robust.frontends.mel_cleaner import mel_views
from torch_robust.frontends.spectral import SpectralFrontEnd
from torch_robust.mixtures import Estimate
from torch_robust.simulation import AddNoise, Channel
from torch_robust.simulation.draws import seeds_of
from torch_robust.training.losses.scenes import SceneLoss
from torch_robust.training.losses.spectral import mel_loss
from torch_robust.training.scenes import Scenes, TrainingScenes
from torch_robust.training.task import Task


class SpectraTask(Task):
    def __init__(self, loss: SceneLoss, scenes: TrainingScenes, dev: Sequence[Scenes]) -> None:
        super().__init__(loss.cleaner, "spectra")
        self.loss = loss
        self.scenes = scenes
        self.dev = dev

    def batch(self, step: int) -> tuple[Scenes, int]:
        return self.scenes(step), step

    def dev_score(self) -> float:
        return -float(torch.stack([self.loss(scenes) for scenes in self.dev]).mean())


class FeatureTask(Task):
    """The steps run at 16 and at 8 kHz in turn. The spectral cleaner stays as it is."""

    def __init__(self, front_end: SpectralFrontEnd, scenes: TrainingScenes, dev: Sequence[Scenes]) -> None:
        super().__init__(front_end.cleaner, "features")
        self.cleaner = front_end.cleaner
        self.cleaner.variance_scale = 1.0
        self.spectral = front_end.spectral.requires_grad_(False)
        device = self.spectral.band_of_bins.device
        self.mels = [MelFrontEnd(rate).to(device) for rate in (RATE, RATE // 2)]
        colour = Channel(low_hz=0, tilt_db=(-3, 0), ripple_db=(0, 2))
        self.hiss = AddNoise("white", snr_db=(40, 50), through=colour).to(device)
        self.scenes = scenes
        self.dev = [
            self._with_hiss(part, seeds_of(("dev", index), range(len(part.noisy)))) for index, part in enumerate(dev)
        ]

    def _with_hiss(self, scenes: Scenes, seeds: list[int]) -> Tensor:
        """Input and target with the faint hiss of a good recording, since no log mel can be learnt of silence."""
        reference = torch.where(scenes.target.any(1, keepdim=True), scenes.target, scenes.noisy)
        return torch.stack([scenes.noisy, scenes.target]) + (self.hiss(reference, seed=seeds).noisy - reference)

    def _estimated(self, noisy: Tensor, speech: Tensor, mel: MelFrontEnd) -> tuple[Estimate, Tensor]:
        """The posterior, and the true log mel."""
        views, _ = mel_views(noisy, None, mel, self.spectral)
        return self.cleaner(views, mel.centres_hz), mel(speech).log_mel

    def batch(self, step: int) -> tuple[Tensor, MelFrontEnd]:
        return self._with_hiss(self.scenes(step), seeds_of(("hiss", step), self.scenes.items)), self.mels[step % 2]

    def loss(self, pairs: Tensor, mel: MelFrontEnd) -> Tensor:
        size = pairs.shape[-1] * mel.sample_rate // RATE
        noisy, speech = torch.fft.irfft(torch.fft.rfft(pairs, norm="forward"), size, norm="forward")
        return mel_loss(*self._estimated(noisy, speech, mel)).mean()

    def dev_score(self) -> float:
        losses = [self.loss(pairs, self.mels[index % 2]) for index, pairs in enumerate(self.dev)]
        return -float(torch.stack(losses).mean())

    def calibrate(self, batches: Iterable[Scenes]) -> None:
        """Scale the variance to the highest likelihood at 16 kHz, where squared errors over variances average one."""
        ratios = []
        for noisy, target, _ in batches:
            posterior, speech = self._estimated(noisy, target, self.mels[0])
            ratios.append(((speech - posterior.mean).square() / posterior.variance).mean((1, 2)))
        by_scene = torch.cat(ratios)
        # One target that holds digital silence would outweigh a hundred others.
        self.cleaner.variance_scale *= float(by_scene.clamp_max(by_scene.quantile(0.9)).mean())
