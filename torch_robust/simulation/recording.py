"""What a microphone, a line and a converter do to sound."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_robust.simulation.draws import Draws, Span, checked_range, sent, sent_like, whole_range
from torch_robust.simulation.scene import Convolution, Scene, amplitude, in_few_shapes
from torch_robust.simulation.simulator import Step

_FILTER_SECONDS = 0.128  # Long enough for an edge at 50 Hz.
_RIPPLES = 6
_LOWEST_TILTED_HZ = 60
_ROLL_OFF = 0.08  # Of the cutoff.


def roll_off(hertz: Tensor, cutoff: Tensor) -> Tensor:
    """The gain of a resampler's filter, which falls from one to zero just below the cutoff."""
    return (((1 - hertz / cutoff) / _ROLL_OFF).clamp(0, 1) * (math.pi / 2)).sin().square()


class Channel(Step):
    """A microphone or a line: a band-pass with a tilt and a ripple, and no delay. The target goes through it too.

    Each setting is a number or a range. A telephone is ``Channel(low_hz=300, high_hz=3400)``.

    Args:
        low_hz, high_hz: The edges, 3 dB down, beyond which the gain falls by 24 dB an octave. None has no upper edge.
        cutoff_hz: Nothing passes above it, as in audio that once had twice that sample rate.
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
        cutoff_hz: Span | None = None,
        tilt_db: Span = (-2, 2),
        ripple_db: Span = (0, 3),
        probability: float = 1.0,
    ) -> None:
        super().__init__(probability)
        self.low_hz = checked_range("low_hz", low_hz, minimum=0)
        self.high_hz = None if high_hz is None else checked_range("high_hz", high_hz, above=self.low_hz.high)
        self.cutoff_hz = None if cutoff_hz is None else checked_range("cutoff_hz", cutoff_hz, above=self.low_hz.high)
        self.tilt_db = checked_range("tilt_db", tilt_db, minimum=-12, maximum=12)
        self.ripple_db = checked_range("ripple_db", ripple_db, minimum=0, maximum=20)

    def _prepare(self, rate: int) -> None:
        if self.low_hz.high >= rate / 2:
            raise ValueError(f"low_hz must lie below {rate / 2:g}, half the sample rate; got {self.low_hz.high:g}")

    def _gains(self, hertz: np.ndarray, like: Tensor, draws: Draws) -> Tensor:
        """``(batch, bins)``. The tilt and the ripples are weights of fixed curves."""
        turns = np.pi * np.arange(1, _RIPPLES + 1)[:, None] * np.sqrt(hertz / hertz[-1])
        octaves = np.log2(hertz.clip(_LOWEST_TILTED_HZ) / 1000)
        curves = np.vstack([octaves, np.cos(turns), np.sin(turns)])
        depth = draws.within(self.ripple_db) * math.sqrt(2 / _RIPPLES)
        phases = 2 * np.pi * np.stack([draws.fractions() for _ in range(_RIPPLES)])
        weights = np.vstack([draws.within(self.tilt_db), depth * np.cos(phases), depth * np.sin(phases)])
        gains = amplitude((sent_like(weights, like)[..., None] * sent_like(curves, like)[:, None]).sum(0))
        bins = sent_like(hertz.clip(1), like)
        # The power responses of fourth-order Butterworth filters.
        if self.low_hz.high:
            gains = gains * (1 + (draws.uniform(self.low_hz, like) / bins) ** 8).rsqrt()
        if self.high_hz is not None:
            gains = gains * (1 + (bins / draws.uniform(self.high_hz, like)) ** 8).rsqrt()
        if self.cutoff_hz is not None:
            gains = gains * roll_off(bins, draws.uniform(self.cutoff_hz, like))
        return gains

    def _change(self, scene: Scene, draws: Draws) -> Scene:
        lead = round(_FILTER_SECONDS * scene.rate / 2)
        gains = self._gains(np.fft.rfftfreq(2 * lead, 1 / scene.rate), scene.noisy, draws)
        convolution = Convolution(scene, 2 * lead, lead)
        response = convolution.response(in_few_shapes(torch.fft.irfft, gains, 2 * lead).roll(lead, 1))
        return scene.mapped(lambda signal: convolution.signal(convolution.spectrum(signal) * response))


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
        self.bits = whole_range("bits", bits, minimum=2, maximum=24)

    def _change(self, scene: Scene, draws: Draws) -> Scene:
        steps = sent(2 ** (draws.whole(self.bits)[:, None] - 1), scene.noisy.device)
        plain = scene.noisy.detach()
        return scene._replace(noisy=(plain * steps).round() / steps + (scene.noisy - plain))
