"""The loss of a spectral cleaner on a batch of scenes, in one pass of its network."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torch_robust.data.read_speech import RATE
from torch_robust.features import spectra as stft
from torch_robust.frontends.spectral_cleaner import SpectralCleaner, amplitude_gain
from torch_robust.frontends.stream_state import StreamState
from torch_robust.training.clipping import clipped_by_scene
from torch_robust.training.losses.perceptual import PerceptualDistance
from torch_robust.training.losses.spectral import spectral_loss
from torch_robust.training.scenes import Scenes

_RESIDUE = 0.003  # Of the input. Against digital silence, the encoder would ask for ever lower gains.


class _Stages(NamedTuple):
    features: Callable[..., Any]
    outputs: Callable[..., Any]
    spectral: Callable[..., Any]
    perceptual: Callable[..., Any]


def _compiles_networks(device: torch.device) -> bool:
    """On a CPU, compiling makes them slower."""
    return device.type != "cpu"


class SceneLoss:
    """``clip_norm`` limits each scene's gradient of the last layer. Only training steps are ``compiled``."""

    def __init__(
        self,
        cleaner: SpectralCleaner,
        perceptual: PerceptualDistance | None = None,
        clip_norm: float | None = None,
        compiled: bool = False,
    ) -> None:
        self.cleaner = cleaner
        self.perceptual = perceptual
        self.learner = cleaner.network if clip_norm is None else clipped_by_scene(cleaner.network, clip_norm)
        self.plain = self.fast = _Stages(self._features, self._outputs, self._spectral, self._perceptual)
        if compiled:
            self.fast = _Stages(*(torch.compile(stage, dynamic=False) for stage in self.plain))
        if not _compiles_networks(cleaner.band_of_bins.device):
            self.fast = self.fast._replace(outputs=self._outputs, perceptual=self._perceptual)

    def _stream_state(self) -> StreamState | None:
        return StreamState() if self.cleaner.causal else None

    def _features(self, noisy: Tensor) -> Tensor:
        return self.cleaner.network.input_features(noisy, noisy.new_ones(*noisy.shape[:2], 1), self._stream_state())

    def _outputs(self, features: Tensor) -> Tensor:
        network = self.learner if torch.is_grad_enabled() else self.cleaner.network
        return network(features, None, self._stream_state())

    def _spectral(self, outputs: Tensor, noisy: Tensor, speech: Tensor) -> tuple[Tensor, Tensor]:
        """The spectral loss, and the gain that it scores."""
        posterior = self.cleaner.posterior(outputs)
        return spectral_loss(posterior, noisy, speech).mean(), amplitude_gain(posterior.mean)

    def _perceptual(self, gain: Tensor, noisy: Tensor, speech: Tensor, has_talker: Tensor, samples: int) -> Tensor:
        assert self.perceptual is not None
        cleaned = stft.overlap_added(self.cleaner.filtered_frames(noisy, gain + _RESIDUE), samples)
        target = stft.overlap_added(stft.synthesise(speech + _RESIDUE * noisy), samples)
        return self.perceptual(cleaned, target, has_talker)

    def __call__(self, scenes: Scenes, step: float = math.inf) -> Tensor:
        stages = self.fast if torch.is_grad_enabled() else self.plain
        hop = stft.hop_at(RATE)
        mask = stft.framed(torch.ones_like(scenes.noisy[:1]), hop)
        passband = scenes.passband[:, None, None]
        noisy = stft.analyse(stft.framed(scenes.noisy, hop), mask) * passband
        speech = stft.analyse(stft.framed(scenes.target, hop), mask) * passband
        outputs = stages.outputs(stages.features(noisy))
        loss, gain = stages.spectral(outputs, noisy, speech)
        if self.perceptual is not None and step >= self.perceptual.settings.first_step:
            loss = loss + stages.perceptual(gain, noisy, speech, scenes.target.any(1), scenes.noisy.shape[1])
        return cast(Tensor, loss)
