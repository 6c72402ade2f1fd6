"""A spectral front end with its losses, as modules that take a batch of scenes and the number of the step."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torch_robust.data.read_speech import RATE
from torch_robust.experiments.feeding.scenes import Scene
from torch_robust.experiments.fitting.clipping import clipped
from torch_robust.experiments.schema import PerceptualLoss
from torch_robust.features import spectra as stft
from torch_robust.features.mel import MelFrontEnd
from torch_robust.frontends.history import History
from torch_robust.frontends.mel_cleaner import mel_views
from torch_robust.frontends.spectral import SpectralFrontEnd
from torch_robust.frontends.spectral_cleaner import SpectralCleaner, amplitude_gain
from torch_robust.mixtures import Estimate
from torch_robust.recognition import PretrainedRecognizer
from torch_robust.training.losses.pesq import pesq_loss
from torch_robust.training.losses.spectral import mel_loss, spectral_loss

_RESIDUE = 0.003  # Of the input. Against digital silence, the encoder would ask for ever lower gains.


class _PerceptualDistance:
    """No module, so that the frozen recogniser is in no checkpoint, and a run can take it up midway."""

    def __init__(self, settings: PerceptualLoss) -> None:
        self.settings = settings
        self.recognizer = PretrainedRecognizer(settings.recognizer)
        if self.recognizer.model.config.model_type != "whisper":
            raise ValueError(f"perceptual_loss.recognizer must be a Whisper, got {settings.recognizer}")
        self.recognizer.model.set_attn_implementation("eager")  # Faster for short clips, on a CPU several times.

    def __call__(self, cleaned: Tensor, speech: Tensor, has_talker: Tensor) -> Tensor:
        whisper: Any = self.recognizer.to(cleaned.device).backend
        with torch.no_grad():
            target = whisper.encode_clips(speech)
        encoder = (whisper.encode_clips(cleaned) - target).float().abs().mean()
        if not self.settings.pesq_weight:
            return self.settings.encoder_weight * encoder
        with torch.autocast(cleaned.device.type, enabled=False):
            quality = (pesq_loss(cleaned, speech) * has_talker).mean()
        return self.settings.encoder_weight * encoder + self.settings.pesq_weight * quality


class SpectralObjective(nn.Module):
    def __init__(
        self,
        cleaner: SpectralCleaner,
        compiled: bool,
        perceptual_loss: PerceptualLoss | None = None,
        scene_clip_norm: float | None = None,
    ) -> None:
        super().__init__()
        self.cleaner = cleaner
        self.scene_clip_norm = scene_clip_norm
        self.perceptual = None if perceptual_loss is None else _PerceptualDistance(perceptual_loss)
        # The network is left as it is: on a CPU, compiling makes it slower.
        self.features = torch.compile(self._features, dynamic=False) if compiled else self._features
        self.loss = torch.compile(self._loss, dynamic=False) if compiled else self._loss

    def _history(self) -> History | None:
        return History() if self.cleaner.causal else None

    def _features(self, noisy: Tensor) -> Tensor:
        return self.cleaner.network.input_features(noisy, noisy.new_ones(*noisy.shape[:2], 1), self._history())

    def _outputs(self, features: Tensor) -> Tensor:
        network = self.cleaner.network
        if self.scene_clip_norm is None:
            return network(features, None, self._history())
        limit = self.scene_clip_norm / len(features)  # The loss is a mean over the scenes.
        return torch.cat([clipped(network, limit)(scene, None, self._history()) for scene in features.split(1)])

    def _loss(self, outputs: Tensor, noisy: Tensor, speech: Tensor) -> tuple[Tensor, Tensor]:
        """The spectral loss, and the gain that it scores."""
        posterior = self.cleaner.posterior(outputs)
        return spectral_loss(posterior, noisy, speech).mean(), amplitude_gain(posterior.mean)

    def forward(self, batch: Scene, step: int) -> Tensor:
        hop = stft.hop_at(RATE)
        mask = stft.framed(torch.ones_like(batch.noisy[:1]), hop)
        hertz = torch.linspace(0, RATE / 2, hop + 1, device=mask.device)
        kept = (hertz <= batch.nyquist[:, None, None, None]).float()
        noisy = stft.analyse(stft.framed(batch.noisy, hop), mask) * kept
        speech = stft.analyse(stft.framed(batch.speech, hop), mask) * kept
        loss, gain = self.loss(self._outputs(self.features(noisy)), noisy, speech)
        if self.perceptual is None or step < self.perceptual.settings.first_step:
            return loss
        samples = batch.noisy.shape[1]
        cleaned = stft.overlap_added(self.cleaner.filtered_frames(noisy, gain + _RESIDUE), samples)
        target = stft.overlap_added(stft.synthesise(speech + _RESIDUE * noisy), samples)
        return loss + self.perceptual(cleaned, target, batch.speech.any(1))


class FeatureObjective(nn.Module):
    """Half of a batch runs at 16 kHz and half at 8. The spectral cleaner stays as it is."""

    def __init__(self, module: SpectralFrontEnd) -> None:
        super().__init__()
        self.cleaner = module.cleaner
        self.spectral = module.spectral.requires_grad_(False)
        self.wide = MelFrontEnd(RATE)
        self.narrow = MelFrontEnd(RATE // 2)

    def _estimated(self, noisy: Tensor, speech: Tensor, front_end: MelFrontEnd) -> tuple[Estimate, Tensor]:
        """The posterior, and the true log mel."""
        views, _ = mel_views(noisy, None, front_end, self.spectral)
        return self.cleaner(views, front_end.centres_hz), front_end(speech).log_mel

    def forward(self, batch: Scene, step: int) -> Tensor:
        pairs = torch.stack([batch.noisy, batch.speech])
        losses = []
        for front_end, half in zip((self.wide, self.narrow), pairs.chunk(2, dim=1), strict=False):
            size = half.shape[-1] * front_end.sample_rate // RATE
            noisy, speech = torch.fft.irfft(torch.fft.rfft(half, norm="forward"), size, norm="forward")
            losses.append(mel_loss(*self._estimated(noisy, speech, front_end)))
        return torch.cat(losses).mean()

    def calibrate(self, batches: Iterable[Scene]) -> None:
        """Scale the variance to the highest likelihood at 16 kHz, where squared errors over variances average one."""
        ratios = []
        for batch in batches:
            posterior, speech = self._estimated(batch.noisy, batch.speech, self.wide)
            ratios.append(((speech - posterior.mean).square() / posterior.variance).mean((1, 2)))
        self.cleaner.variance_scale *= float(torch.cat(ratios).mean())
