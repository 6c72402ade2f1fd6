"""The drop-in: mel front end, noise estimate and any cleaner in one module."""

from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_robust import _checks, _storage
from torch_robust.environment import (
    AlgonquinLayer,
    ChannelMatched,
    InteractionLikelihood,
    NoiseNetwork,
    QuietFramesNoise,
)  # fmt: skip
from torch_robust.features.mel import Features, MelFrontEnd
from torch_robust.features.resynthesis import apply_gain
from torch_robust.mixtures import GaussianMixture

PRETRAINED_FOLDER = Path(__file__).parent / "assets" / "pretrained"
PRETRAINED_RATES = 8000, 16000
KIND = "front end"
DRY = 0.1


class Cleaned(NamedTuple):
    mean: Tensor
    """``(batch, time, bands)`` clean log mel; likewise its variance, and the noisy input."""
    variance: Tensor
    noisy: Tensor
    frame_lengths: Tensor

    def gain(self, dry: float) -> Tensor:
        """The amplitude gain that takes the noisy features to the clean ones, with ``dry`` of the input mixed back."""
        return dry + (1 - dry) * ((self.mean - self.noisy).clamp_max(0) / 2).exp()


class RobustFrontEnd(nn.Module):
    """Noisy waveforms to clean log mel features, or to clean waveforms. Both are differentiable.

    Args:
        front_end: Computes the noisy features.
        cleaner: Called as ``cleaner(noisy, noise, lengths=...)``; returns ``.mean`` and ``.variance``.
        noise_estimator: Called as ``noise_estimator(noisy, lengths)``; ``QuietFramesNoise()`` unless given.
    """

    def __init__(self, front_end: MelFrontEnd, cleaner: nn.Module, noise_estimator: nn.Module | None = None) -> None:
        super().__init__()
        if not isinstance(front_end, MelFrontEnd):
            raise TypeError(f"front_end must be a MelFrontEnd, got {type(front_end).__name__}")
        self.front_end, self.cleaner = front_end, cleaner
        self.noise_estimator = QuietFramesNoise() if noise_estimator is None else noise_estimator

    @property
    def sample_rate(self) -> int:
        return self.front_end.sample_rate

    @staticmethod
    def pretrained(sample_rate: int = 16000, *, folder: str | Path | None = None) -> "RobustFrontEnd":
        """The packaged front end for 8 or 16 kHz, or the one that ``experiment=pretrained`` left in ``folder``.

        It follows each recording's level and channel, and needs no silent lead. Its parameters are
        frozen, while gradients still reach the waveform; ``requires_grad_()`` lets them learn.
        """
        if folder is None and sample_rate not in PRETRAINED_RATES:
            raise ValueError(
                f"pretrained front ends exist for 8000 and 16000 Hz, not {sample_rate!r}; "
                "resample first, for example with torchaudio.functional.resample"
            )
        module = load_front_end(PRETRAINED_FOLDER / str(int(sample_rate)) if folder is None else Path(folder))
        if module.sample_rate != sample_rate:
            raise ValueError(f"{folder} is for {module.sample_rate} Hz, not {sample_rate}; resample, or pass that rate")
        return module

    def estimate(self, waveform: Tensor, lengths: Tensor | None = None) -> Cleaned:
        """The clean features with their variance."""
        noisy, frame_lengths = self.front_end(waveform, lengths)
        result = self.cleaner(noisy, self.noise_estimator(noisy, frame_lengths), lengths=frame_lengths)
        return Cleaned(result.mean, result.variance, noisy, frame_lengths)

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Features:
        """``(batch, samples)`` at ``sample_rate`` with full scale 1, to ``(log_mel, frame_lengths)``."""
        cleaned = self.estimate(waveform, lengths)
        return Features(cleaned.mean, cleaned.frame_lengths)

    def enhance(self, waveform: Tensor, lengths: Tensor | None = None, *, dry: float = DRY) -> Tensor:
        """The cleaned ``(batch, samples)``, not delayed.

        ``dry`` of the input is mixed back, because over-cleaning hurts recognisers.
        """
        _checks.number("dry", dry, minimum=0, maximum=1)
        cleaned = self.estimate(waveform, lengths)
        return apply_gain(waveform, cleaned.gain(dry), cleaned.frame_lengths, self.front_end, lengths=lengths)


def general_front_end(
    front_end: MelFrontEnd, *, components: int, iterations: int, width: int, layers: int
) -> RobustFrontEnd:
    """The architecture of a stored front end, untrained. Its fixed numbers are part of format version 1."""
    likelihood = InteractionLikelihood(error_variance=0.05, phase_variance=0.1, exponent=1.0, bands=front_end.bands)
    speech = GaussianMixture(components, front_end.bands, variance_floor=1e-3)
    layer = AlgonquinLayer(speech, likelihood, iterations=iterations, temperature=5.0, damping=0.0)
    noise = NoiseNetwork(front_end.bands, components=1, width=width, layers=layers)
    return RobustFrontEnd(front_end, ChannelMatched(layer, prior_variance=4.0), noise)


def save_front_end(module: RobustFrontEnd, sizes: dict[str, int], training: dict[str, Any], folder: Path) -> None:
    description = {"front_end": module.front_end.settings(), "sizes": sizes, "training": training}
    _storage.write_model(folder, KIND, description, module.state_dict())


def load_front_end(folder: Path) -> RobustFrontEnd:
    folder = _storage.model_folder(folder)
    description, tensors = _storage.read_model(folder, KIND, ("front_end", "sizes"))
    with torch.random.fork_rng(devices=[]):  # Loading must not move the caller's random sequence.
        module = general_front_end(MelFrontEnd(**description["front_end"]), **description["sizes"])
    _storage.load_weights(module, tensors, folder)
    return module.requires_grad_(False).eval()
