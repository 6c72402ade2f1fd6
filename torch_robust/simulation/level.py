"""Changes of level: of a whole item, slowly over time, or for a stretch."""

import math

import numpy as np

from torch_robust.simulation.draws import Draws, Span, checked_range, sent_like
from torch_robust.simulation.scene import Scene, amplitude
from torch_robust.simulation.simulator import Step

_WAVES = 3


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


class Drift(Step):
    """Lets the level of the audio and of its target wander, as that of a talker who moves.

    Args:
        depth_db: The standard deviation of the level. A number or a range, as is the next.
        hertz: How many times a second it rises and falls.
        probability: That an item's level drifts.

    Example:
        >>> levels = 20 * Drift(depth_db=3, hertz=(20, 50))(torch.ones(1, 160000), seed=0).noisy.log10()
        >>> round(levels.std().item())
        3
    """

    def __init__(self, *, depth_db: Span = (1, 6), hertz: Span = (0.1, 0.7), probability: float = 1.0) -> None:
        super().__init__(probability)
        self.depth_db = checked_range("depth_db", depth_db, minimum=0, maximum=20)
        self.hertz = checked_range("hertz", hertz, above=0, maximum=100)

    def _change(self, scene: Scene, draws: Draws) -> Scene:
        waves = np.array([(draws.within(self.hertz), draws.fractions()) for _ in range(_WAVES)])
        speeds, phases = sent_like(2 * np.pi * waves[..., None], scene.noisy).unbind(1)
        curve = phases.addcmul(speeds, scene.seconds(scene.noisy.shape[1])).sin().sum(0)
        depth = draws.uniform(self.depth_db, curve) * math.sqrt(2 / _WAVES)
        return scene.mapped(amplitude(depth * curve).mul)


class Attenuate(Step):
    """Lowers one stretch of the audio and of its target, as a mute button does or a talker who turns away.

    Each setting is a number or a range.

    Args:
        start_seconds: When the stretch begins. It may lie partly outside the item.
        seconds: How long it lasts.
        gain_db: In the stretch.
        fade_seconds: How long the level takes to fall before the stretch, and to rise after it.
        probability: That an item has such a stretch.

    Example:
        >>> step = Attenuate(start_seconds=0.25, seconds=0.5, gain_db=-20, fade_seconds=0.01)
        >>> step(torch.ones(1, 16000)).noisy[0, [0, 8000, 15000]]
        tensor([1.0000, 0.1000, 1.0000])
    """

    def __init__(
        self,
        *,
        start_seconds: Span = (0, 3),
        seconds: Span = (0.1, 1),
        gain_db: Span = (-40, -6),
        fade_seconds: Span = 0.05,
        probability: float = 1.0,
    ) -> None:
        super().__init__(probability)
        self.start_seconds = checked_range("start_seconds", start_seconds)
        self.seconds = checked_range("seconds", seconds, minimum=0)
        self.gain_db = checked_range("gain_db", gain_db, minimum=-200, maximum=0)
        self.fade_seconds = checked_range("fade_seconds", fade_seconds, above=0)

    def _change(self, scene: Scene, draws: Draws) -> Scene:
        half = draws.within(self.seconds) / 2
        drawn = draws.within(self.start_seconds) + half, half, draws.within(self.fade_seconds)
        middle, reach, fade = sent_like(np.stack(drawn)[..., None], scene.noisy)
        outside = (((scene.seconds(scene.noisy.shape[1]) - middle).abs() - reach) / fade).clamp(0, 1)
        lowest = amplitude(draws.uniform(self.gain_db, outside))
        return scene.mapped(lowest.addcmul(1 - lowest, outside).mul)
