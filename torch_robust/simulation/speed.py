"""Speed perturbation."""

from collections.abc import Sequence

import numpy as np

from torch_robust._utils import checks
from torch_robust.features.resampling import resampled, resampled_length
from torch_robust.simulation.draws import Draws, sent
from torch_robust.simulation.scene import Scene, fast_size
from torch_robust.simulation.simulator import Step


def _played_at(factor: float, scene: Scene) -> Scene:
    rates = round(factor * scene.rate), scene.rate
    scene = scene.mapped(lambda signal: resampled(signal, *rates, fast_size))
    scene = scene._replace(lengths=resampled_length(scene.lengths, *rates), is_padded=True)
    return scene.mapped(scene.masked)


class ChangeSpeed(Step):
    """Plays the audio and its target faster or slower, which shifts the pitch too. Use the ``lengths`` that it returns.

    Args:
        factors: Each item takes one of these. Above 1 is faster.
        probability: That an item draws a factor.

    Example:
        >>> ChangeSpeed(factors=[0.8])(torch.randn(2, 8000), torch.tensor([8000, 4000])).lengths
        tensor([10000,  5000])
    """

    changes_speed = True

    def __init__(self, *, factors: Sequence[float] = (0.9, 1.0, 1.1), probability: float = 1.0) -> None:
        super().__init__(probability)
        if not isinstance(factors, Sequence) or not factors:
            raise ValueError(f"factors must be a list of at least one number, got {factors!r}")
        self.factors = [checks.number("each of factors", factor, minimum=0.5, maximum=2) for factor in factors]

    def _change(self, scene: Scene, draws: Draws) -> Scene:
        drawn = np.array(self.factors)[draws.below(len(self.factors))]
        result = scene
        for factor in sorted(set(drawn.tolist()) - {1.0}):
            items = sent(np.flatnonzero(drawn == factor), scene.noisy.device)
            result = result.with_items(items, _played_at(factor, scene.of_items(items)))
        return result
