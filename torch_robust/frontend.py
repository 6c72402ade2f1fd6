"""The drop-in: mel front end, noise estimate and any cleaner in one module."""

from pathlib import Path
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torch_robust._utils import checks, storage
from torch_robust._utils.modules import Float32Module, narrowed
from torch_robust.environment import (
    AlgonquinLayer,
    ChannelMatched,
    InteractionLikelihood,
    NoiseNetwork,
    QuietFramesNoise,
)
from torch_robust.environment.mel_cleaner import MelCleaner, mel_views
from torch_robust.environment.spectral import SpectralCleaner
from torch_robust.features.mel import Features, MelFrontEnd, require_log_power
from torch_robust.features.resynthesis import apply_gain
from torch_robust.mixtures import GaussianMixture

PRETRAINED_FOLDER = Path(__file__).parent / "assets" / "pretrained"
PRETRAINED_NAMES = "small", "general", "live"
PRETRAINED_RATES = 8000, 16000
KIND = "front end"
SPECTRAL_KIND = "spectral front end"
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


class RobustFrontEnd(Float32Module):
    """Noisy waveforms to clean log mel features, or to clean waveforms. Both are differentiable.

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
    """

    dry = DRY
    """The share of the input that ``enhance`` mixes back unless told otherwise."""

    def __init__(
        self,
        front_end: MelFrontEnd,
        cleaner: nn.Module,
        noise_estimator: nn.Module | None = None,
        *,
        preset: str | MelFrontEnd | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(front_end, MelFrontEnd):
            raise TypeError(f"front_end must be a MelFrontEnd, got {type(front_end).__name__}")
        self.front_end = require_log_power(front_end)
        self.preset = _preset_at(self.sample_rate, preset)
        self.cleaner = cleaner
        self.noise_estimator = QuietFramesNoise() if noise_estimator is None else noise_estimator

    @property
    def sample_rate(self) -> int:
        return self.front_end.sample_rate

    @staticmethod
    def pretrained(
        sample_rate: int = 16000,
        *,
        name: str = "small",
        folder: str | Path | None = None,
        preset: str | MelFrontEnd | None = None,
    ) -> "RobustFrontEnd":
        """A packaged front end, or one that you trained.

        Each follows a recording's level and channel, and needs no silent lead. Its parameters are
        frozen, while gradients still reach the waveform; ``requires_grad_()`` lets them learn.

        Args:
            sample_rate: 8000 or 16000.
            name: "general" is the most accurate. "live" is causal, for ``StreamingEnhancer``. "small" is the
                fastest, and suits only recognisers that were trained on clean speech.
            folder: In place of a name, the folder that training left.
            preset: "kaldi", "whisper", "nemo" or a ``MelFrontEnd``: the features that ``forward`` is to give.

        Returns:
            The module, in evaluation mode.

        Example:
            >>> front_end = RobustFrontEnd.pretrained(16000, name="general")
            >>> cleaned = front_end.enhance(0.1 * torch.randn(1, 16000))
        """
        checks.choice("name", name, PRETRAINED_NAMES)
        if folder is not None and name != "small":
            raise ValueError(f"both name={name!r} and a folder were given; leave one out")
        if folder is None and sample_rate not in PRETRAINED_RATES:
            raise ValueError(
                f"pretrained front ends exist for 8000 and 16000 Hz, not {sample_rate!r}; "
                "resample first, for example with torchaudio.functional.resample"
            )
        module = load_front_end(packaged_folder(name, sample_rate) if folder is None else Path(folder), sample_rate)
        if module.sample_rate != sample_rate:
            raise ValueError(f"{folder} is for {module.sample_rate} Hz, not {sample_rate}; resample, or pass that rate")
        module.preset = _preset_at(sample_rate, preset)
        return module.eval()

    @narrowed
    def estimate(self, waveform: Tensor, lengths: Tensor | None = None) -> Cleaned:
        """The clean features with their variance.

        Args:
            waveform: ``(batch, samples)`` at ``sample_rate``, with full scale 1.
            lengths: ``(batch,)`` samples, or None.

        Returns:
            ``mean``, ``variance`` and the ``noisy`` log mel, each ``(batch, time, bands)``, and ``frame_lengths``.
        """
        noisy, frame_lengths = self.front_end(waveform, lengths)
        noise = self.noise_estimator(noisy, frame_lengths)
        result = self.cleaner(noisy, noise, lengths=frame_lengths)
        return Cleaned(result.mean, result.variance, noisy, frame_lengths)

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Features:
        """The clean features: the mean of ``estimate`` or, with a preset, the features of ``enhance``.

        Args:
            waveform: ``(batch, samples)`` at ``sample_rate``, with full scale 1.
            lengths: ``(batch,)`` samples, or None.

        Returns:
            ``log_mel`` ``(batch, time, bands)`` and ``frame_lengths`` ``(batch,)``.
        """
        if (preset := getattr(self, "preset", None)) is not None:  # A module that release 0.1 pickled has none.
            return preset(self.enhance(waveform, lengths), lengths)
        cleaned = self.estimate(waveform, lengths)
        return Features(cleaned.mean, cleaned.frame_lengths)

    @narrowed
    def enhance(self, waveform: Tensor, lengths: Tensor | None = None, *, dry: float | None = None) -> Tensor:
        """The clean waveform.

        Args:
            waveform: ``(batch, samples)`` at ``sample_rate``, with full scale 1.
            lengths: ``(batch,)`` samples, or None.
            dry: The share of the input that is mixed back, because over-cleaning hurts recognisers. Each model has
                its own default, ``self.dry``.

        Returns:
            ``(batch, samples)``, not delayed.
        """
        share = dry_share(self, dry)
        cleaned = self.estimate(waveform, lengths)
        return apply_gain(waveform, cleaned.gain(share), cleaned.frame_lengths, self.front_end, lengths=lengths)


def _preset_at(sample_rate: int, preset: str | MelFrontEnd | None) -> MelFrontEnd | None:
    if preset is not None and not isinstance(preset, MelFrontEnd):
        return MelFrontEnd.preset(preset, sample_rate)
    if preset is not None and preset.sample_rate != sample_rate:
        raise ValueError(f"the preset is for {preset.sample_rate} Hz but the front end for {sample_rate}; use one rate")
    return preset


def dry_share(front_end: RobustFrontEnd, dry: float | None) -> float:
    return checks.number("dry", front_end.dry if dry is None else dry, minimum=0, maximum=1)


class SpectralFrontEnd(RobustFrontEnd):
    """The ``general`` and ``live`` models: they clean a spectrum finer than the mel one, and infer features from it.

    Args:
        causal, channels, width, inference: See ``SpectralCleaner``.
        mel_channels: The size of ``MelCleaner``.
    """

    def __init__(
        self, front_end: MelFrontEnd, *, causal: bool, channels: int, width: int, mel_channels: int, inference: bool
    ) -> None:
        super().__init__(front_end, MelCleaner(causal=causal, channels=mel_channels))
        del self.noise_estimator  # The networks propose the noise along with the speech.
        self.spectral = SpectralCleaner(causal=causal, channels=channels, width=width, inference=inference)

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        """A preset takes the place of the native features, whose network stays frozen: DDP refuses unused weights."""
        super().requires_grad_(requires_grad)
        if getattr(self, "preset", None) is not None:
            self.cleaner.requires_grad_(False)
        return self

    @narrowed
    def estimate(self, waveform: Tensor, lengths: Tensor | None = None) -> Cleaned:
        views, frame_lengths = mel_views(waveform, lengths, self.front_end, self.spectral)
        mean, variance = self.cleaner(views, self.front_end.centres_hz, frame_lengths)
        return Cleaned(mean, variance, views.noisy, frame_lengths)

    @narrowed
    def enhance(self, waveform: Tensor, lengths: Tensor | None = None, *, dry: float | None = None) -> Tensor:
        return self.spectral.enhance(waveform, lengths, self.sample_rate, dry_share(self, dry))


def small_front_end(
    front_end: MelFrontEnd, *, components: int, iterations: int, width: int, layers: int
) -> RobustFrontEnd:
    """The architecture of ``small``, untrained. Its fixed numbers are part of format version 1."""
    likelihood = InteractionLikelihood(error_variance=0.05, phase_variance=0.1, exponent=1.0, bands=front_end.bands)
    speech = GaussianMixture(components, front_end.bands, variance_floor=1e-3)
    layer = AlgonquinLayer(speech, likelihood, iterations=iterations, temperature=5.0, damping=0.0)
    noise = NoiseNetwork(front_end.bands, components=1, width=width, layers=layers)
    return RobustFrontEnd(front_end, ChannelMatched(layer, prior_variance=4.0), noise)


general_front_end = small_front_end  # Its name in release 0.1.


def save_front_end(module: RobustFrontEnd, sizes: dict[str, int], training: dict[str, Any], folder: Path) -> None:
    description = {"front_end": module.front_end.settings(), "sizes": sizes, "training": training}
    storage.write_model(folder, KIND, description, module.state_dict())


def save_spectral(
    module: SpectralFrontEnd, architecture: dict[str, Any], training: list[dict[str, Any]], folder: Path
) -> None:
    """One model serves both rates. ``training`` lists the runs that made the weights."""
    description = {
        "front_ends": [MelFrontEnd(rate).settings() for rate in PRETRAINED_RATES],
        "architecture": architecture,
        "dry": module.dry,
        "training": training,
    }
    weights = {name: tensor.half() for name, tensor in module.state_dict().items()}
    storage.write_model(folder, SPECTRAL_KIND, description, weights)


def packaged_folder(name: str, sample_rate: int) -> Path:
    return PRETRAINED_FOLDER / (str(int(sample_rate)) if name == "small" else name)


def named_folder(name_or_folder: str | Path, sample_rate: int) -> Path:
    """The folder that a user means. A model of their own wins over a packaged one of the same name."""
    own = storage.model_folder(Path(name_or_folder))
    if str(name_or_folder) in PRETRAINED_NAMES and not (own / storage.DESCRIPTION).exists():
        return packaged_folder(str(name_or_folder), sample_rate)
    if not own.is_dir():
        raise FileNotFoundError(f"{own} is not a stored model, nor one of the packaged {', '.join(PRETRAINED_NAMES)}")
    return own


def _small_from(description: dict[str, Any], sample_rate: int) -> RobustFrontEnd:
    return small_front_end(MelFrontEnd(**description["front_end"]), **description["sizes"])


def _spectral_from(description: dict[str, Any], sample_rate: int) -> RobustFrontEnd:
    settings = min(description["front_ends"], key=lambda settings: abs(settings["sample_rate"] - sample_rate))
    module = SpectralFrontEnd(MelFrontEnd(**settings), **description["architecture"])
    module.dry = dry_share(module, description["dry"])
    return module


def load_front_end(folder: Path, sample_rate: int = 16000) -> RobustFrontEnd:
    """A stored front end, at the nearest rate to ``sample_rate`` that it has."""
    folder = storage.model_folder(folder)
    is_spectral = storage.read_description(folder).get("kind") == SPECTRAL_KIND
    description, tensors = storage.read_model(folder, SPECTRAL_KIND if is_spectral else KIND)
    try:
        with torch.random.fork_rng(devices=[]):  # Loading must not move the caller's random sequence.
            module = (_spectral_from if is_spectral else _small_from)(description, sample_rate)
    except (KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{folder / storage.DESCRIPTION} is damaged: {cause}") from None
    storage.load_weights(module, tensors, folder)
    return module.requires_grad_(False).eval()
