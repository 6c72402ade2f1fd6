"""Log mel power spectra."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_robust._utils import checks
from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.exporting import exporting_to_onnx, larger
from torch_robust._utils.modules import Float32Module, narrowed
from torch_robust._utils.padding import masked, valid_steps
from torch_robust._utils.precision import full_precision, widened
from torch_robust.features import centred, filterbanks, fourier

POWER_FLOOR = 1e-12  # Below 16-bit quantisation noise, so only digital silence reaches it.

KALDI_FLOOR = torch.finfo(torch.float32).eps
_INT16_SCALE = 32768.0
_WHISPER_SECONDS = 30
_PRESETS: dict[str, dict[str, Any]] = {
    "kaldi": {"bands": 23, "low_hz": 20.0},
    "whisper": {"bands": 80, "low_hz": 0.0, "preemphasis": 0.0},
    "nemo": {"bands": 80, "low_hz": 0.0},
}


class Features(NamedTuple):
    """What a front end returns.

    Args:
        log_mel: ``(batch, time, bands)``, natural log of mel power; zero in the padding.
        frame_lengths: ``(batch,)``.

    Example:
        >>> from torch_robust import MelFrontEnd
        >>> log_mel, frame_lengths = MelFrontEnd(8000)(torch.randn(2, 8000), torch.tensor([8000, 4000]))
        >>> frame_lengths
        tensor([98, 48])
    """

    log_mel: Tensor
    frame_lengths: Tensor


def frame_spectra(frames: Tensor, window: Tensor, size: int, preemphasis: float) -> Tensor:
    """Power spectra of ``(..., samples)`` frames, with DC removal and pre-emphasis inside each frame."""
    frames = frames - frames.mean(-1, keepdim=True)
    frames = frames - preemphasis * torch.cat([frames[..., :1], frames[..., :-1]], -1)
    parts = fourier.transform(frames * window, size)
    return parts[..., 0].square() + parts[..., 1].square()


@full_precision
def log_mel(
    waveform: Tensor,
    window: Tensor,
    filters: Tensor,
    *,
    hop: int,
    preemphasis: float = 0.97,
    lengths: Tensor | None = None,
    floor: float | None = None,
) -> Features:
    """Log mel power of ``(batch, samples)`` under ``(bins, bands)`` filters. Only whole frames count.

    The power is cut off at ``floor``; without one, ``POWER_FLOOR`` is added to it.
    """
    checks.waveform(waveform)
    valid = valid_steps(waveform, lengths)
    width = window.shape[0]
    size = 2 * (filters.shape[0] - 1)
    waveform = masked(widened(waveform), valid)
    if exporting_to_onnx() or waveform.shape[1] < width:  # That graph must serve every length.
        waveform = pad(waveform, (0, larger(width - waveform.shape[1], 0)))
    window = window.to(waveform.dtype)
    filters = filters.to(waveform.dtype)

    def mel_power(frames: Tensor) -> tuple[Tensor]:
        return (frame_spectra(frames, window, size, preemphasis) @ filters,)

    (power,) = in_chunks(mel_power, waveform.unfold(1, width, hop), cost=waveform.shape[0] * size, dim=1)
    frame_lengths = ((valid.sum(1) - width) // hop + 1).clamp_min(0)
    power = power + POWER_FLOOR if floor is None else power.clamp_min(floor)
    return Features(masked(power.log(), valid_steps(power, frame_lengths)), frame_lengths)


class MelFrontEnd(Float32Module):
    """Waveform to log mel power.

    The steps are Kaldi's, but not its defaults: Kaldi gives these values plus 20.79 nats, for its 16-bit scale, when it
    is told to use a Hamming window, a lower edge of 64 Hz and no dither. ``preset`` gives Kaldi's own,
    and those of Whisper and NeMo.

    Args:
        sample_rate: In Hz.
        bands: 23 below 16 kHz and 40 from there on, unless given.
        window_seconds, hop_seconds: Frame length and step.
        low_hz, high_hz: Edges of the filterbank; by default it ends at the Nyquist frequency.
        preemphasis: First-order coefficient; 0 switches it off.
        convention: The frames, window, filters and scale. "native", or those of a ``preset``.

    Example:
        >>> MelFrontEnd(16000)(0.1 * torch.randn(4, 16000)).log_mel.shape
        torch.Size([4, 98, 40])
    """

    window: Tensor
    filters: Tensor
    centres_hz: Tensor

    def __init__(
        self,
        sample_rate: int = 16000,
        *,
        bands: int | None = None,
        window_seconds: float = 0.025,
        hop_seconds: float = 0.01,
        low_hz: float = 64.0,
        high_hz: float | None = None,
        preemphasis: float = 0.97,
        convention: str = "native",
    ) -> None:
        super().__init__()
        self.sample_rate = checks.integer("sample_rate", sample_rate, 1000, 384000)
        if bands is None:
            bands = 23 if sample_rate < 16000 else 40
        self.bands = checks.integer("bands", bands, 4)
        nyquist = sample_rate / 2
        self.low_hz = checks.number("low_hz", low_hz, minimum=0, below=nyquist)
        self.high_hz = checks.number("high_hz", nyquist if high_hz is None else high_hz, above=low_hz, maximum=nyquist)
        self.window_seconds = checks.number("window_seconds", window_seconds, minimum=4 / sample_rate, maximum=1)
        self.hop_seconds = checks.number("hop_seconds", hop_seconds, minimum=1 / sample_rate, maximum=window_seconds)
        self.preemphasis = checks.number("preemphasis", preemphasis, minimum=0, maximum=1)
        self.convention = checks.choice("convention", convention, ("native", *_PRESETS))
        if convention == "whisper" and preemphasis:
            raise ValueError('the "whisper" convention has no pre-emphasis; use MelFrontEnd.preset("whisper")')
        self.width = int(window_seconds * sample_rate + 1e-6)
        self.hop = int(hop_seconds * sample_rate + 1e-6)

        size = 1 << (self.width - 1).bit_length()
        if convention == "whisper":
            size = self.width + self.width % 2
        filters, centres = self._filterbank(size)
        empty = int((filters.sum(0) == 0).sum())
        if empty and convention != "kaldi":  # Models are trained on its 128 bands, of which one is always at the floor.
            raise ValueError(
                f"{empty} of {self.bands} mel bands hold no bin of the {size}-point FFT at {sample_rate} Hz; "
                "use fewer bands, a higher low_hz or a longer window"
            )
        self.register_buffer("filters", filters, persistent=False)
        self.register_buffer("centres_hz", centres, persistent=False)
        self.register_buffer("window", self._window(), persistent=False)

    @property
    def _normalises(self) -> bool:
        return self.convention in ("whisper", "nemo")

    def _filterbank(self, size: int) -> tuple[Tensor, Tensor]:
        """``(bins, bands)`` filters, and their centres in Hz."""
        settings = self.bands, size, self.sample_rate, self.low_hz, self.high_hz
        if not self._normalises:
            return filterbanks.kaldi_filters(*settings)
        filters = filterbanks.slaney_filters(*settings)
        return filters, torch.fft.rfftfreq(size, 1 / self.sample_rate) @ filters / filters.sum(0)

    def _window(self) -> Tensor:
        if self.convention == "native":
            return torch.hamming_window(self.width, periodic=False)
        hann = torch.hann_window(self.width, periodic=self.convention == "whisper")
        return hann**0.85 if self.convention == "kaldi" else hann  # The power makes it Povey's window.

    @staticmethod
    def preset(name: str, sample_rate: int = 16000, *, bands: int | None = None) -> "MelFrontEnd":
        """A front end whose features equal another toolkit's.

        Args:
            name: "kaldi" equals ``torchaudio.compliance.kaldi.fbank`` at its defaults, given 16-bit samples as Kaldi
                reads them: the waveform times 32768. "whisper" and "nemo" equal the inputs of those recognisers, which
                are normalised over the utterance, and so cannot be given to a cleaner.
            sample_rate: In Hz. The waveform keeps its full scale of 1.
            bands: Unless given, 23 for Kaldi and 80 for the others. Their largest models have 128.

        Returns:
            The module.

        Example:
            >>> MelFrontEnd.preset("kaldi", bands=80)(0.1 * torch.randn(1, 16000)).log_mel.shape
            torch.Size([1, 98, 80])
        """
        settings = _PRESETS[checks.choice("name", name, _PRESETS)] | ({} if bands is None else {"bands": bands})
        if name == "whisper" and sample_rate != 16000:
            raise ValueError(f"Whisper's features are those of 16000 Hz, not {sample_rate!r}; resample first")
        return MelFrontEnd(sample_rate, convention=name, **settings)

    def settings(self) -> dict[str, Any]:
        """The arguments that rebuild this front end."""
        names = "sample_rate", "bands", "window_seconds", "hop_seconds", "low_hz", "high_hz", "preemphasis"
        settings = {name: getattr(self, name) for name in names}
        return settings if self.convention == "native" else settings | {"convention": self.convention}

    def extra_repr(self) -> str:
        return f"sample_rate={self.sample_rate}, bands={self.bands}"

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Features:
        """Compute the features. Only whole frames count or, for Whisper and NeMo, whole hops.

        Args:
            waveform: ``(batch, samples)`` with full scale 1.
            lengths: ``(batch,)`` samples, or None.

        Returns:
            ``log_mel`` ``(batch, time, bands)`` and ``frame_lengths`` ``(batch,)``.
        """
        if self._normalises:
            return self._normalised(waveform, lengths)
        filters = self.filters
        floor = None
        if self.convention == "kaldi":
            filters = filters * _INT16_SCALE**2
            floor = KALDI_FLOOR
        return log_mel(
            waveform, self.window, filters, hop=self.hop, preemphasis=self.preemphasis, lengths=lengths, floor=floor
        )

    def input_features(self, waveform: Tensor, lengths: Tensor | None = None) -> Features:
        """A padded batch as the toolkit's recogniser takes it. Only for Whisper does that differ from ``forward``.

        Whisper reads 30 s and has no mask, so its padding holds the features of silence, which are not zero.

        Args:
            waveform: ``(batch, samples)`` with full scale 1.
            lengths: ``(batch,)`` samples, or None.

        Returns:
            ``log_mel`` ``(batch, time, bands)``, for Whisper of at least 30 s, and the real ``frame_lengths``.
        """
        if self.convention != "whisper":
            return self(waveform, lengths)
        return self._normalised(waveform, lengths, padded=True)

    @narrowed
    def _normalised(self, waveform: Tensor, lengths: Tensor | None, *, padded: bool = False) -> Features:
        checks.waveform(waveform)
        valid = valid_steps(waveform, lengths)
        arguments = masked(widened(waveform), valid), valid, self.window, self.filters, self.hop
        frame_lengths = valid.sum(1) // self.hop
        if self.convention == "nemo":
            return Features(centred.nemo(*arguments, self.preemphasis), frame_lengths)
        if padded:
            return Features(centred.padded_whisper(*arguments, _WHISPER_SECONDS * self.sample_rate), frame_lengths)
        return Features(centred.whisper(*arguments), frame_lengths)


def require_log_power(front_end: MelFrontEnd) -> MelFrontEnd:
    """Cleaners and word models rest on how powers add, which normalised features have lost."""
    if front_end._normalises:
        raise ValueError(
            f'features of the "{front_end.convention}" convention are normalised, so they cannot be cleaned; clean in '
            f'the "native" one, and give RobustFrontEnd preset="{front_end.convention}" for its output'
        )
    return front_end
