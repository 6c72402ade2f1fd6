"""Log mel power spectra."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torchaudio.compliance.kaldi import get_mel_banks

from torch_robust._utils import checks
from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.padding import masked, valid_steps
from torch_robust._utils.precision import full_precision, widened

POWER_FLOOR = 1e-12  # Below 16-bit quantisation noise, so only digital silence reaches it.

KALDI_FLOOR = torch.finfo(torch.float32).eps
_INT16_SCALE = 32768.0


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
    parts = torch.view_as_real(torch.fft.rfft(frames * window, n=size))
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
    if waveform.shape[1] < width:
        waveform = pad(waveform, (0, width - waveform.shape[1]))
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
    is told to use a Hamming window, a lower edge of 64 Hz and no dither. ``preset`` gives Kaldi's own.

    Args:
        sample_rate: In Hz.
        bands: 23 below 16 kHz and 40 from there on, unless given.
        window_seconds, hop_seconds: Frame length and step.
        low_hz, high_hz: Edges of the filterbank; by default it ends at the Nyquist frequency.
        preemphasis: First-order coefficient; 0 switches it off.
        convention: The window, scale and floor. "native", or those of a ``preset``.

    Example:
        >>> MelFrontEnd(16000)(0.1 * torch.randn(4, 16000)).log_mel.shape
        torch.Size([4, 98, 40])
    """

    window: Tensor
    filters: Tensor
    centres_hz: Tensor
    convention = "native"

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
        self.convention = checks.choice("convention", convention, ("native", "kaldi"))
        self.width = int(window_seconds * sample_rate + 1e-6)
        self.hop = int(hop_seconds * sample_rate + 1e-6)

        size = 1 << (self.width - 1).bit_length()
        filters, centres = get_mel_banks(self.bands, size, sample_rate, self.low_hz, self.high_hz, 100.0, -500.0, 1.0)
        if empty := int((filters.sum(1) == 0).sum()):
            raise ValueError(
                f"{empty} of {self.bands} mel bands hold no bin of the {size}-point FFT at {sample_rate} Hz; "
                "use fewer bands, a higher low_hz or a longer window"
            )
        self.register_buffer("filters", pad(filters, (0, 1)).T.contiguous(), persistent=False)
        self.register_buffer("centres_hz", centres.flatten(), persistent=False)
        window = torch.hamming_window(self.width, periodic=False)
        if convention == "kaldi":
            window = torch.hann_window(self.width, periodic=False) ** 0.85  # Povey's.
        self.register_buffer("window", window, persistent=False)

    @staticmethod
    def preset(name: str, sample_rate: int = 16000, *, bands: int | None = None) -> "MelFrontEnd":
        """A front end whose features equal another toolkit's.

        Args:
            name: "kaldi" equals ``torchaudio.compliance.kaldi.fbank`` at its defaults, given 16-bit samples as Kaldi
                reads them: the waveform times 32768.
            sample_rate: In Hz. The waveform keeps its full scale of 1.
            bands: The toolkit's default, 23, unless given.

        Returns:
            The module.

        Example:
            >>> MelFrontEnd.preset("kaldi", bands=80)(0.1 * torch.randn(1, 16000)).log_mel.shape
            torch.Size([1, 98, 80])
        """
        checks.choice("name", name, ("kaldi",))
        return MelFrontEnd(sample_rate, bands=23 if bands is None else bands, low_hz=20.0, convention=name)

    def settings(self) -> dict[str, Any]:
        """The arguments that rebuild this front end."""
        names = "sample_rate", "bands", "window_seconds", "hop_seconds", "low_hz", "high_hz", "preemphasis"
        settings = {name: getattr(self, name) for name in names}
        return settings if self.convention == "native" else settings | {"convention": self.convention}

    def extra_repr(self) -> str:
        return f"sample_rate={self.sample_rate}, bands={self.bands}"

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Features:
        """Compute the features. Only whole frames count, so a waveform shorter than a window has none.

        Args:
            waveform: ``(batch, samples)`` with full scale 1.
            lengths: ``(batch,)`` samples, or None.

        Returns:
            ``log_mel`` ``(batch, time, bands)`` and ``frame_lengths`` ``(batch,)``.
        """
        filters = self.filters
        floor = None
        if self.convention == "kaldi":
            filters = filters * _INT16_SCALE**2
            floor = KALDI_FLOOR
        return log_mel(
            waveform, self.window, filters, hop=self.hop, preemphasis=self.preemphasis, lengths=lengths, floor=floor
        )
