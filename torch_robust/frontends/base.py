"""What every front end offers. The commands and ``StreamingEnhancer`` use nothing else."""

import abc
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_robust._utils import checks, storage
from torch_robust._utils.modules import Float32Module, narrowed
from torch_robust._utils.padding import check_lengths, masked, valid_steps
from torch_robust._utils.precision import widened
from torch_robust._utils.transforms import transformed
from torch_robust.features import spectra as stft
from torch_robust.features.mel import Features, MelFrontEnd, require_log_power
from torch_robust.features.resampling import resampled, resampled_length
from torch_robust.features.resynthesis import apply_gain
from torch_robust.frontends.describing import unsavable
from torch_robust.frontends.loading import PRETRAINED_NAMES, PRETRAINED_RATES, RECOMMENDED, packaged_folder
from torch_robust.frontends.speech_detector import SpeechDetector

State = dict[str, Tensor]
"""What a stream remembers, by name. Every tensor has the batch as its first axis."""


class Cleaned(NamedTuple):
    mean: Tensor
    """``(batch, time, bands)`` clean log mel; likewise its variance, and the noisy input."""
    variance: Tensor
    noisy: Tensor
    frame_lengths: Tensor

    def gain(self, dry: float) -> Tensor:
        """The amplitude gain that takes the noisy features to the clean ones, with ``dry`` of the input added."""
        return dry + (1 - dry) * ((self.mean - self.noisy).clamp_max(0) / 2).exp()


class Streamed(NamedTuple):
    waveform: Tensor
    state: Any


class SpeechProbability(NamedTuple):
    probability: Tensor
    frame_lengths: Tensor


class Detected(NamedTuple):
    waveform: Tensor
    probability: Tensor
    frame_lengths: Tensor


class FrontEnd(Float32Module, abc.ABC):
    """The base class of all front ends: noisy waveforms to clean log mel features, or to clean waveforms.

    A subclass gives ``estimate``. The waveform then follows from the gain that the clean features imply.

    Args:
        front_end: Computes the noisy features.
        preset: Makes ``forward`` give the features that another toolkit computes from the cleaned waveform: a name
            for ``MelFrontEnd.preset``, or any ``MelFrontEnd`` at the same rate.

    Example:
        >>> front_end = FrontEnd.pretrained(name="live-v2")
        >>> state = front_end.initial_state(batch_size=1)
        >>> cleaned, state = front_end.step(0.1 * torch.randn(1, front_end.hop_at(16000)), state)
    """

    dry = 0.1
    """The fraction of the input that ``enhance`` adds to its output by default."""
    training_runs: Sequence[dict[str, Any]] = ()
    """The experiments that made the weights. ``save`` passes the record on."""
    _kind: str
    """What a stored model calls the class. Only one that has a kind of its own can be saved."""

    def __init__(self, front_end: MelFrontEnd, *, preset: str | MelFrontEnd | None = None) -> None:
        super().__init__()
        if not isinstance(front_end, MelFrontEnd):
            raise TypeError(f"front_end must be a MelFrontEnd, got {type(front_end).__name__}")
        self.front_end = require_log_power(front_end)
        self.preset = _preset_at(self.sample_rate, preset)
        self._detector = FrontEnd._new_detector(self)

    def _new_detector(self) -> SpeechDetector:
        return SpeechDetector("mel").to(next(self.buffers()).device)

    @staticmethod
    def pretrained(
        sample_rate: int = 16000,
        *,
        name: str | None = None,
        folder: str | Path | None = None,
        preset: str | MelFrontEnd | None = None,
    ) -> "FrontEnd":
        """A packaged front end, or one that you saved.

        Each follows a recording's level and channel, and needs no silent lead. Its parameters are
        frozen, while gradients still reach the waveform; ``requires_grad_()`` lets them learn.

        Args:
            sample_rate: Of the features: 8000 or 16000.
            name: Unless given, the recommended model: "general-v2", the most accurate. "live-v2" is causal, for
                ``StreamingEnhancer``. "general", "live" and "small" are earlier models, of which the last suits only
                recognisers trained on clean speech.
            folder: In place of a name, a folder that ``save`` or training wrote.
            preset: "kaldi", "whisper", "nemo" or a ``MelFrontEnd``: the features that ``forward`` is to give.

        Returns:
            The module, in evaluation mode.
        """
        if folder is not None and name is not None:
            raise ValueError(f"both name={name!r} and a folder were given; leave one out")
        name = checks.choice("name", RECOMMENDED if name is None else name, PRETRAINED_NAMES)
        if folder is None and sample_rate not in PRETRAINED_RATES:
            raise ValueError(
                f"pretrained front ends exist for 8000 and 16000 Hz, not {sample_rate!r}; call enhance(waveform, "
                "sample_rate=...) on either for a waveform, use LiveFilter for live audio, or resample for features"
            )
        module = load_front_end(packaged_folder(name, sample_rate) if folder is None else Path(folder), sample_rate)
        if module.sample_rate != sample_rate:
            raise ValueError(f"{folder} is for {module.sample_rate} Hz, not {sample_rate}; resample, or pass that rate")
        if preset is not None:
            module.preset = _preset_at(sample_rate, preset)
        return module.eval()

    @property
    def sample_rate(self) -> int:
        return self.front_end.sample_rate

    @property
    def causal(self) -> bool:
        """Whether it has ``initial_state`` and ``step``."""
        return False

    @property
    def context_seconds(self) -> int:
        """How much audio a block of a long recording needs on either side."""
        return 1

    def hop_at(self, sample_rate: int) -> int:
        """The samples from one frame of ``enhance`` to the next."""
        return round(self.front_end.hop * sample_rate / self.sample_rate)

    @abc.abstractmethod
    def estimate(self, waveform: Tensor, lengths: Tensor | None = None) -> Cleaned:
        """The clean features with their variance.

        Args:
            waveform: ``(batch, samples)`` at ``sample_rate``, with full scale 1.
            lengths: ``(batch,)`` samples, or None.

        Returns:
            ``mean``, ``variance`` and the ``noisy`` log mel, each ``(batch, time, bands)``, and ``frame_lengths``.
        """

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Features:
        """The clean features: the mean of ``estimate`` or, with a preset, the features of ``enhance``.

        Args:
            waveform: ``(batch, samples)`` at ``sample_rate``, with full scale 1.
            lengths: ``(batch,)`` samples, or None.

        Returns:
            ``log_mel`` ``(batch, time, bands)`` and ``frame_lengths`` ``(batch,)``. With Whisper's preset and
            ``lengths``, it is Whisper's own input: see ``MelFrontEnd.input_features``.
        """
        if (preset := self.preset) is None:
            cleaned = self.estimate(waveform, lengths)
            return Features(cleaned.mean, cleaned.frame_lengths)
        if lengths is None:
            return preset(self.enhance(waveform))
        return preset.input_features(self._enhance_unpadded(waveform, lengths), lengths)

    @narrowed
    def enhance(
        self,
        waveform: Tensor,
        lengths: Tensor | None = None,
        *,
        dry: float | None = None,
        sample_rate: int | None = None,
    ) -> Tensor:
        """The clean waveform.

        Args:
            waveform: ``(batch, samples)`` with full scale 1.
            lengths: ``(batch,)`` samples, or None.
            dry: The fraction of the input that is added to the cleaned audio (observation adding), because the
                artefacts of cleaning hurt recognisers. Each model has its own default, ``self.dry``.
            sample_rate: Of the waveform, if it is not that of the front end.

        Returns:
            ``(batch, samples)`` at the same rate, not delayed.
        """
        checks.waveform(waveform)
        return self._enhance(waveform, lengths, dry_share(self, dry), self._rate(sample_rate))

    @narrowed
    def speech_probability(self, waveform: Tensor, lengths: Tensor | None = None) -> SpeechProbability:
        """The probability that somebody speaks or sings in each 20 ms, whatever the recording's level.

        Args:
            waveform: ``(batch, samples)`` at ``sample_rate``, with full scale 1.
            lengths: ``(batch,)`` samples, or None.

        Returns:
            ``probability`` ``(batch, frames)``, which is zero in the padding, and ``frame_lengths`` ``(batch,)``.
            A frame has ``round(sample_rate / 50)`` samples, and an utterance's last one may have fewer.

        Example:
            >>> FrontEnd.pretrained().speech_probability(0.1 * torch.randn(1, 16000)).probability.shape
            torch.Size([1, 50])
        """
        return self._speech_in(self.enhance(waveform, lengths, dry=0.0), waveform, lengths)

    @narrowed
    def enhance_and_detect(
        self, waveform: Tensor, lengths: Tensor | None = None, *, dry: float | None = None
    ) -> Detected:
        """``enhance`` and ``speech_probability`` from one pass of the network.

        Args:
            waveform: ``(batch, samples)`` at ``sample_rate``, with full scale 1.
            lengths: ``(batch,)`` samples, or None.
            dry: See ``enhance``. The probability does not depend on it.

        Returns:
            The clean ``waveform``, the ``probability`` of speech and its ``frame_lengths``.
        """
        dry = dry_share(self, dry)
        cleaned = self.enhance(waveform, lengths, dry=0.0)
        noisy = masked(widened(waveform), valid_steps(waveform, lengths))
        return Detected(self._mixed(cleaned, noisy, dry), *self._speech_in(cleaned, waveform, lengths))

    def initial_state(self, batch_size: int = 1, *, sample_rate: int | None = None) -> State:
        """The state before a stream begins, which is all zeros.

        Args:
            batch_size: The number of streams.
            sample_rate: Of the streams, if it is not that of the front end.

        Returns:
            Tensors by name, each with the batch as its first axis.
        """
        raise _not_causal()

    def step(self, chunk: Tensor, state: State, lengths: Tensor | None = None, *, dry: float | None = None) -> Streamed:
        """Clean the next part of a stream. The output is that of ``enhance``, one hop late.

        Args:
            chunk: ``(batch, samples)``, a whole number of hops.
            state: From ``initial_state`` or the last step. It is not changed.
            lengths: ``(batch,)`` samples, for a last chunk that is padded; else None.
            dry: See ``enhance``.

        Returns:
            The ``waveform``, as long as the chunk, and the next ``state``.
        """
        raise _not_causal()

    def save(self, folder: str | Path) -> None:
        """Write the settings and the weights, at full precision, as safetensors and JSON.

        Args:
            folder: It then opens with ``pretrained(folder=...)``, and with the commands' ``--model``.
        """
        if type(self) not in _stored_kinds().values():
            raise unsavable(self)
        description = self._architecture() | {
            "preset": None if self.preset is None else self.preset.settings(),
            "dry": dry_share(self, None),
            "training": list(self.training_runs),
        }
        storage.write_model(Path(folder), self._kind, description, self.state_dict())

    def _enhance_unpadded(self, waveform: Tensor, lengths: Tensor) -> Tensor:
        """``enhance``, which spends nothing on padding beyond the longest utterance if that is known on the host."""
        checks.waveform(waveform)
        check_lengths(waveform, lengths)
        if not lengths.is_cpu or torch.compiler.is_compiling() or transformed():
            return self.enhance(waveform, lengths)
        longest = max(int(lengths.max()), self.front_end.width)
        cleaned = self.enhance(waveform[:, :longest], lengths)
        return pad(cleaned, (0, waveform.shape[1] - cleaned.shape[1]))

    def _rate(self, sample_rate: int | None) -> int:
        return self.sample_rate if sample_rate is None else checks.integer("sample_rate", sample_rate, 1000, 768000)

    def _enhance(self, waveform: Tensor, lengths: Tensor | None, dry: float, rate: int) -> Tensor:
        if rate == self.sample_rate:
            cleaned = self.estimate(waveform, lengths)
        else:
            valid = valid_steps(waveform, lengths)
            converted = resampled(masked(widened(waveform), valid), rate, self.sample_rate)
            cleaned = self.estimate(converted, resampled_length(valid.sum(1), rate, self.sample_rate))
        gain = cleaned.gain(dry)
        return apply_gain(waveform, gain, cleaned.frame_lengths, self.front_end, lengths=lengths, sample_rate=rate)

    def _speech_in(self, cleaned: Tensor, waveform: Tensor, lengths: Tensor | None) -> SpeechProbability:
        """From what ``enhance`` gave with no ``dry``."""
        valid = valid_steps(waveform, lengths)
        hop = stft.hop_at(self.sample_rate)
        probability = self._detector(cleaned, masked(widened(waveform), valid), valid, hop)
        return SpeechProbability(probability, valid[:, ::hop].sum(1))

    def _mixed(self, cleaned: Tensor, noisy: Tensor, dry: float) -> Tensor:
        """What ``enhance`` gives with ``dry``, from what it gave with none. Trying several values so costs less."""
        return cleaned.lerp(noisy, dry)

    def _architecture(self) -> dict[str, Any]:
        """The part of a stored model's description that rebuilds the modules."""
        raise NotImplementedError

    @staticmethod
    def _from_description(description: dict[str, Any], sample_rate: int | None) -> "FrontEnd":
        """The module that ``save`` described, with its first weights."""
        raise NotImplementedError

    def _with_settings(self, description: dict[str, Any]) -> Self:
        self.dry = dry_share(self, description["dry"])
        self.training_runs = list(description.get("training", ()))
        preset = description.get("preset")
        if preset is not None and preset["sample_rate"] == self.sample_rate:
            self.preset = MelFrontEnd(**preset)
        return self


def _stored_kinds() -> dict[str, type[FrontEnd]]:
    return {subclass._kind: subclass for subclass in FrontEnd.__subclasses__() if "_kind" in vars(subclass)}


def load_front_end(folder: Path, sample_rate: int | None = 16000) -> FrontEnd:
    """A stored front end, at the nearest rate to ``sample_rate`` that it has or, with None, as it was saved."""
    folder = storage.model_folder(folder)
    classes = _stored_kinds()
    kind = str(storage.read_description(folder).get("kind"))
    description, tensors = storage.read_model(folder, kind if kind in classes else "front end")
    try:
        with torch.random.fork_rng(devices=[]):  # Loading must not move the caller's random sequence.
            module = classes[kind]._from_description(description, sample_rate)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{folder / storage.DESCRIPTION} is damaged: {cause}") from None
    storage.load_weights(module, tensors, folder)
    return module.requires_grad_(False).eval()


def _not_causal() -> ValueError:
    return ValueError('a step needs a causal front end, such as "live-v2"; StreamingEnhancer takes any other')


def _preset_at(sample_rate: int, preset: str | MelFrontEnd | None) -> MelFrontEnd | None:
    if preset is not None and not isinstance(preset, MelFrontEnd):
        return MelFrontEnd.preset(preset, sample_rate)
    if preset is not None and preset.sample_rate != sample_rate:
        raise ValueError(f"the preset is for {preset.sample_rate} Hz but the front end for {sample_rate}; use one rate")
    return preset


def dry_share(front_end: FrontEnd, dry: float | None) -> float:
    return checks.number("dry", front_end.dry if dry is None else dry, minimum=0, maximum=1)
