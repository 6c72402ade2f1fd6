"""What a microphone, a line and a converter do to sound."""

import math

import torch
from torch import Tensor

from torch_robust.simulation.draws import Draws, Range, Span, checked_range, sent
from torch_robust.simulation.scene import Convolution, Scene, amplitude
from torch_robust.simulation.simulator import Step

_FILTER_SECONDS = 0.128  # Long enough for an edge at 50 Hz.
_RIPPLES = 6
_LOWEST_TILTED_HZ = 60


class Channel(Step):
    """A microphone or a line: a band-pass with a tilt and a ripple, and no delay. The target goes through it too.

    Each setting is a number or a range. A telephone is ``Channel(low_hz=300, high_hz=3400)``.

    Args:
        low_hz, high_hz: The edges, 3 dB down, beyond which the gain falls by 24 dB an octave. None has no upper edge.
        tilt_db: The slope for each octave, about 1 kHz.
        ripple_db: The standard deviation of smooth bumps over frequency.
        probability: That an item goes through a channel.

    Example:
        >>> hum = torch.sin(torch.arange(16000) * 2 * torch.pi * 50 / 16000)[None]
        >>> bool(Channel(low_hz=300, high_hz=3400)(hum).noisy.std() < 0.05)
        True
    """

    def __init__(
        self,
        *,
        low_hz: Span = (50, 200),
        high_hz: Span | None = None,
        tilt_db: Span = (-2, 2),
        ripple_db: Span = (0, 3),
        probability: float = 1.0,
    ) -> None:
        super().__init__(probability)
        self.low_hz = checked_range("low_hz", low_hz, minimum=0)
        self.high_hz = None if high_hz is None else checked_range("high_hz", high_hz, above=self.low_hz.high)
        self.tilt_db = checked_range("tilt_db", tilt_db, minimum=-12, maximum=12)
        self.ripple_db = checked_range("ripple_db", ripple_db, minimum=0, maximum=20)

    def _prepare(self, rate: int) -> None:
        if self.low_hz.high >= rate / 2:
            raise ValueError(f"low_hz must lie below {rate / 2:g}, half the sample rate; got {self.low_hz.high:g}")

    def _gains(self, hertz: Tensor, draws: Draws) -> Tensor:
        """``(batch, bins)``."""
        decibels = draws.uniform(self.tilt_db, hertz) * (hertz.clamp_min(_LOWEST_TILTED_HZ) / 1000).log2()
        depth = draws.uniform(self.ripple_db, hertz) * math.sqrt(2 / _RIPPLES)
        phases = torch.stack([draws.uniform(Range(0, 2 * math.pi), hertz) for _ in range(_RIPPLES)])
        turns = torch.arange(1, _RIPPLES + 1, device=hertz.device)[:, None, None] * (hertz / hertz[-1]).sqrt()
        decibels = decibels + depth * (math.pi * turns + phases).cos().sum(0)
        # The power responses of fourth-order Butterworth filters.
        loss = 1 + (draws.uniform(self.low_hz, hertz) / hertz.clamp_min(1)) ** 8
        if self.high_hz is not None:
            loss = loss * (1 + (hertz / draws.uniform(self.high_hz, hertz)) ** 8)
        return amplitude(decibels) * loss.rsqrt()

    def _change(self, scene: Scene, draws: Draws) -> Scene:
        lead = round(_FILTER_SECONDS * scene.rate / 2)
        options = {"device": scene.noisy.device, "dtype": scene.noisy.dtype}
        gains = self._gains(torch.fft.rfftfreq(2 * lead, 1 / scene.rate, **options), draws)
        convolution = Convolution(scene, 2 * lead, lead)
        response = convolution.response(torch.fft.irfft(gains).roll(lead, 1))
        return scene.mapped(lambda signal: convolution.signal(convolution.spectrum(signal) * response))


class Gain(Step):
    """Changes the level of the audio and of its target. Nothing is clipped.

    Args:
        gain_db: A number or a range.
        probability: That an item's level changes.

    Example:
        >>> Gain(gain_db=-20)(torch.ones(1, 3)).noisy
        tensor([[0.1000, 0.1000, 0.1000]])
    """

    def __init__(self, *, gain_db: Span = (-20, 0), probability: float = 1.0) -> None:
        super().__init__(probability)
        self.gain_db = checked_range("gain_db", gain_db, minimum=-200, maximum=100)

    def _change(self, scene: Scene, draws: Draws) -> Scene:
        gain = amplitude(draws.uniform(self.gain_db, scene.noisy))
        return scene.mapped(gain.mul)


class Clip(Step):
    """Cuts off the peaks, as an overloaded input does. The target stays whole.

    Args:
        depth_db: How far below its own largest peak an item is cut. A number or a range.
        probability: That an item is clipped.

    Example:
        >>> Clip(depth_db=20)(torch.tensor([[1.0, 0.05, -0.5]])).noisy
        tensor([[ 0.1000,  0.0500, -0.1000]])
    """

    def __init__(self, *, depth_db: Span = (0, 12), probability: float = 1.0) -> None:
        super().__init__(probability)
        self.depth_db = checked_range("depth_db", depth_db, minimum=0, maximum=100)

    def _change(self, scene: Scene, draws: Draws) -> Scene:
        limit = scene.noisy.abs().amax(1, keepdim=True) * amplitude(-draws.uniform(self.depth_db, scene.noisy))
        return scene._replace(noisy=scene.noisy.clamp(-limit, limit))


class Quantize(Step):
    """Rounds to the steps of an integer with full scale 1, and clips nothing. Gradients pass as if it did not round.

    Args:
        bits: A whole number, or a range of them with both ends included.
        probability: That an item is rounded. The target never is.

    Example:
        >>> Quantize(bits=3)(torch.tensor([[0.3, -0.9]])).noisy
        tensor([[ 0.2500, -1.0000]])
    """

    def __init__(self, *, bits: Span = (8, 16), probability: float = 1.0) -> None:
        super().__init__(probability)
        self.bits = checked_range("bits", bits, minimum=2, maximum=24)
        if not all(end.is_integer() for end in self.bits):
            raise ValueError(f"bits must be whole numbers, got {bits!r}")

    def _change(self, scene: Scene, draws: Draws) -> Scene:
        bits = int(self.bits.low) + draws.below(int(self.bits.high - self.bits.low) + 1)
        steps = sent(2 ** (bits[:, None] - 1), scene.noisy.device)
        plain = scene.noisy.detach()
        return scene._replace(noisy=(plain * steps).round() / steps + (scene.noisy - plain))
