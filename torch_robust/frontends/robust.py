"""A front end that is assembled from a noise estimator and any cleaner of log mel features."""

from typing import Any

from torch import Tensor, nn

from torch_robust._utils import checks
from torch_robust._utils.modules import narrowed
from torch_robust._utils.padding import masked, valid_steps
from torch_robust.environment import (
    AlgonquinLayer,
    ChannelMatched,
    InteractionLikelihood,
    NoiseNetwork,
    QuietFramesNoise,
)
from torch_robust.features.mel import MelFrontEnd
from torch_robust.frontends.base import Cleaned, FrontEnd, unsavable
from torch_robust.frontends.describing import described
from torch_robust.mixtures import GaussianMixture

KIND = "front end"


class RobustFrontEnd(FrontEnd):
    """Noisy waveforms to clean log mel features, or to clean waveforms. Both are differentiable.

    ``RobustFrontEnd.pretrained`` gives a packaged one. ``FrontEnd`` describes the methods.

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

    @narrowed
    def estimate(self, waveform: Tensor, lengths: Tensor | None = None) -> Cleaned:
        noisy, frame_lengths = self.front_end(waveform, lengths)
        checks.sound(masked(waveform, valid_steps(waveform, lengths)))
        noise = self.noise_estimator(noisy, frame_lengths)
        result = self.cleaner(noisy, noise, lengths=frame_lengths)
        return Cleaned(result.mean, result.variance, noisy, frame_lengths)

    def _architecture(self) -> tuple[str, dict[str, Any]]:
        if type(self) is not RobustFrontEnd:
            raise unsavable(self)
        return KIND, {
            "front_end": self.front_end.settings(),
            "cleaner": described(self.cleaner),
            "noise_estimator": described(self.noise_estimator),
        }


def small_front_end(
    front_end: MelFrontEnd, *, components: int, iterations: int, width: int, layers: int
) -> RobustFrontEnd:
    """The architecture of ``small``, untrained. Its fixed numbers are part of format version 1."""
    likelihood = InteractionLikelihood(error_variance=0.05, phase_variance=0.1, exponent=1.0, bands=front_end.bands)
    speech = GaussianMixture(components, front_end.bands, variance_floor=1e-3)
    layer = AlgonquinLayer(speech, likelihood, iterations=iterations, temperature=5.0, damping=0.0)
    noise = NoiseNetwork(front_end.bands, components=1, width=width, layers=layers)
    return RobustFrontEnd(front_end, ChannelMatched(layer, prior_variance=4.0), noise)
