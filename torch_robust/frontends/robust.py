"""A front end that is assembled from a noise estimator and any cleaner of log mel features."""

from collections.abc import Iterable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.fitting import CleanSpeech
from torch_robust._utils.modules import narrowed, unrounded
from torch_robust._utils.padding import masked, valid_steps
from torch_robust.environment import (
    AlgonquinLayer,
    ChannelMatched,
    InteractionLikelihood,
    LevelMatched,
    NoiseNetwork,
    QuietFramesNoise,
    SpeechLevel,
)
from torch_robust.features.mel import MelFrontEnd
from torch_robust.frontends.base import Cleaned, FrontEnd
from torch_robust.frontends.describing import described, rebuilt
from torch_robust.missing import CorrelationReconstruction
from torch_robust.mixtures import GaussianMixture


class RobustFrontEnd(FrontEnd):
    """Noisy waveforms to clean log mel features, or to clean waveforms. Both are differentiable.

    ``RobustFrontEnd.pretrained`` gives a packaged one. One that you assemble needs ``fit``. ``FrontEnd`` describes the
    other methods.

    Args:
        front_end: Computes the noisy features.
        cleaner: Called as ``cleaner(noisy, noise, lengths=...)``; returns ``.mean`` and ``.variance``.
        noise_estimator: Called as ``noise_estimator(noisy, lengths)``; ``QuietFramesNoise()`` unless given.
        preset: Makes ``forward`` give the features that another toolkit computes from the cleaned waveform: a name
            for ``MelFrontEnd.preset``, or any ``MelFrontEnd`` at the same rate.

    Example:
        >>> from torch_robust import MelFrontEnd
        >>> from torch_robust.environment import SpectralSubtraction
        >>> front_end = RobustFrontEnd(MelFrontEnd(8000), SpectralSubtraction())
        >>> front_end(0.1 * torch.randn(4, 8000)).log_mel.shape
        torch.Size([4, 98, 23])
        >>> front_end.save("subtraction")
        >>> RobustFrontEnd.pretrained(8000, folder="subtraction").cleaner.floor
        0.3
    """

    _kind = "front end"

    def __init__(
        self,
        front_end: MelFrontEnd,
        cleaner: nn.Module,
        noise_estimator: nn.Module | None = None,
        *,
        preset: str | MelFrontEnd | None = None,
    ) -> None:
        super().__init__(front_end, preset=preset)
        self.cleaner = cleaner
        self.noise_estimator = QuietFramesNoise() if noise_estimator is None else noise_estimator
        if not isinstance(cleaner, LevelMatched | ChannelMatched):
            self.level = SpeechLevel().to(front_end.window.device)

    @torch.no_grad()
    @unrounded
    def fit(self, waveforms: Iterable[Tensor], *, seed: int = 0) -> Self:
        """Fit every part to clean speech. From then on, a gain on the input only shifts the features by as much.

        In a process group, every process calls it with the same speech, and they share the work.

        Args:
            waveforms: Clean utterances, each ``(samples,)`` at ``sample_rate``. Their levels may differ.
            seed: For the first means of a prior.

        Returns:
            The module.

        Example:
            >>> from torch_robust import AlgonquinLayer, GaussianMixture, MelFrontEnd
            >>> front_end = RobustFrontEnd(MelFrontEnd(8000), AlgonquinLayer(GaussianMixture(4, 23)))
            >>> front_end.fit([0.1 * torch.randn(8000)])(torch.randn(1, 8000)).log_mel.shape
            torch.Size([1, 98, 23])
        """
        checks.integer("seed", seed, 0)
        utterances = []
        for waveform in waveforms:
            checks.floating("each of waveforms", waveform)
            if waveform.dim() != 1:
                raise ValueError(f"each of waveforms must have shape (samples,), got {tuple(waveform.shape)}")
            checks.sound(waveform)
            if waveform.any() and len(waveform) >= self.front_end.width:  # Anything else has no level.
                utterances.append(self.front_end(waveform[None].to(self.front_end.window)).log_mel[0])
        if not utterances:
            raise ValueError("waveforms holds no sound to fit to; give clean utterances of at least one frame")
        self.fit_clean(CleanSpeech(utterances, [()] * len(utterances), seed))
        return self

    @unrounded
    def fit_clean(self, speech: CleanSpeech) -> None:
        """In an experiment: ``fit``, to log mel features."""
        for part in self.modules():
            if hasattr(part, "fit_pairs"):
                raise ValueError(
                    f"a {type(part).__name__} learns from pairs of clean and noisy features, and not from clean speech "
                    "alone; call its fit_pairs"
                )
        level = SpeechLevel().to(self.front_end.window).fit(speech.utterances)
        levelled = speech.levelled(level)
        levelled.fit(self.cleaner)
        levelled.fit(self.noise_estimator)
        if not isinstance(self.cleaner, LevelMatched | ChannelMatched):
            self.level = level

    def _require_fitted(self) -> None:
        mend = "call the front end's fit(waveforms) with clean speech"
        for part in self.modules():
            if isinstance(part, GaussianMixture):
                part._require_fitted(mend)
            elif isinstance(part, CorrelationReconstruction):
                checks.holds(part.mean.any(), f"a CorrelationReconstruction was never fitted; {mend}")

    def _gain(self, noisy: Tensor, frame_lengths: Tensor) -> Tensor | float:
        """How far each frame's utterance lies above the speech that ``fit`` was given. Without ``fit``, zero."""
        if not hasattr(self, "level"):
            return 0.0
        gain = torch.where(self.level.reference != 0, self.level(noisy, frame_lengths), 0)
        return (gain[:, None] * valid_steps(noisy, frame_lengths))[..., None].to(noisy.dtype)

    @narrowed
    def estimate(self, waveform: Tensor, lengths: Tensor | None = None) -> Cleaned:
        noisy, frame_lengths = self.front_end(waveform, lengths)
        checks.sound(masked(waveform, valid_steps(waveform, lengths)))
        self._require_fitted()
        gain = self._gain(noisy, frame_lengths)
        levelled = noisy - gain
        result = self.cleaner(levelled, self.noise_estimator(levelled, frame_lengths), lengths=frame_lengths)
        return Cleaned(result.mean + gain, result.variance, noisy, frame_lengths)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        if hasattr(self, "level") and any(key.startswith(prefix) for key in state_dict):
            # Weights that were stored without a level keep their answers.
            state_dict.setdefault(f"{prefix}level.reference", torch.zeros_like(self.level.reference))
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def _architecture(self) -> dict[str, Any]:
        return {
            "front_end": self.front_end.settings(),
            "cleaner": described(self.cleaner),
            "noise_estimator": described(self.noise_estimator),
        }

    @staticmethod
    def _from_description(description: dict[str, Any], sample_rate: int | None) -> FrontEnd:
        front_end = MelFrontEnd(**description["front_end"])
        if description["format_version"] == 1:
            module = small_front_end(front_end, **description["sizes"])
            module.training_runs = [description.get("training", {})]
            return module
        parts = rebuilt(description["cleaner"]), rebuilt(description["noise_estimator"])
        return RobustFrontEnd(front_end, *parts)._with_settings(description)


def small_front_end(
    front_end: MelFrontEnd, *, components: int, iterations: int, width: int, layers: int
) -> RobustFrontEnd:
    """The architecture of ``small``, untrained. Its fixed numbers are part of format version 1."""
    likelihood = InteractionLikelihood(error_variance=0.05, phase_variance=0.1, exponent=1.0, bands=front_end.bands)
    speech = GaussianMixture(components, front_end.bands, variance_floor=1e-3)
    layer = AlgonquinLayer(speech, likelihood, iterations=iterations, temperature=5.0, damping=0.0)
    noise = NoiseNetwork(front_end.bands, components=1, width=width, layers=layers)
    return RobustFrontEnd(front_end, ChannelMatched(layer, prior_variance=4.0), noise)
