"""Noise, babble or a second talker at a drawn SNR."""

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from torch_robust.data.mixing import noise_gain
from torch_robust.data.noises import at_unit_power
from torch_robust.simulation.draws import Draws, Span, checked_range, sent, whole_range
from torch_robust.simulation.library import Library, Recordings
from torch_robust.simulation.scene import Scene
from torch_robust.simulation.simulator import Step, checked_step

_LONGEST_GAP_SECONDS = 0.5


def levelled(noise: Tensor, rate: int) -> Tensor:
    """At unit power, and without long gaps: many clips are padded with zeros, which no gain brings to an SNR."""
    reach = round(_LONGEST_GAP_SECONDS * rate / 2)
    if len(noise) - noise.count_nonzero() <= reach:
        return at_unit_power(noise)
    sounding = pad(noise != 0, (reach + 1, reach)).cumsum(0)
    return at_unit_power(noise[sounding[2 * reach + 1 :] > sounding[: len(noise)]])


class AddNoise(Step):
    """Adds a random stretch of a random recording, which loops if it is too short. The target stays as it is.

    The SNR is the power of the speech's active frames over that of the noise, as in ``data.add_noise``. Noise from an
    earlier step counts as neither. With recordings of speech, this adds a second talker or, in several layers, babble.
    Digital silence in a recording is cut to half a second.

    Args:
        noises: Files, folders, manifests or ``(samples,)`` tensors, or the name of a synthetic noise: "white", "pink",
            "brown", "modulated", "bursts" or "tones". One of these, or a list.
        snr_db: A number, or a range from which each item draws its own.
        layers: How many stretches sound at once, with their recordings at equal power. Likewise.
        through: A step that each stretch goes through first, such as a room of its own.
        probability: That an item gets noise.
        sample_rate: Of the tensors among ``noises``, if it is not that of the speech.

    Example:
        >>> speech = torch.ones(2, 8000)
        >>> noisy = AddNoise([torch.randn(3000), "pink"], snr_db=20)(speech).noisy
        >>> (noisy - speech).square().mean(1)
        tensor([0.0100, 0.0100])
    """

    def __init__(
        self,
        noises: Recordings,
        *,
        snr_db: Span = (0, 20),
        layers: Span = 1,
        through: Step | None = None,
        probability: float = 1.0,
        sample_rate: int | None = None,
    ) -> None:
        super().__init__(probability, sample_rate)
        self.snr_db = checked_range("snr_db", snr_db, minimum=-100, maximum=200)
        self.layers = whole_range("layers", layers, minimum=1, maximum=100)
        self.noises = Library.of("noises", noises, sample_rate)
        self.through = None if through is None else checked_step(through)
        if self.through is not None:
            self.through.require_same_lengths("through must keep the noise's length")

    def _prepare(self, rate: int) -> None:
        self.noises.load(rate, lambda noise: levelled(noise, rate))
        if self.through is not None:
            self.through._prepare(rate)

    def _noise(self, scene: Scene, draws: Draws) -> Tensor:
        """All layers of all items are made as one batch."""
        batch, samples = scene.noisy.shape
        counts = draws.whole(self.layers)
        depth = int(self.layers.high)
        layers, items = np.nonzero(np.arange(depth)[:, None] < counts)
        own = Draws(np.stack([draws.split().keys for _ in range(depth)])[layers, items])
        noise = self.noises.random_excerpts(scene.rate, samples, scene.noisy, own)
        if self.through is not None:
            lengths = scene.lengths[sent(items, noise.device)]
            heard = scene._replace(noisy=noise, speech=noise, target=noise, lengths=lengths, has_target=False)
            noise = self.through._sometimes(heard.mapped(heard.masked), own).noisy
        if len(noise) < depth * batch:
            places = sent(layers * batch + items, noise.device)
            noise = noise.new_zeros(depth * batch, samples).index_copy_(0, places, noise)
        return scene.masked(noise if depth == 1 else noise.unflatten(0, (depth, batch)).sum(0))

    def _change(self, scene: Scene, draws: Draws) -> Scene:
        snr = draws.uniform(self.snr_db, scene.noisy)
        noise = self._noise(scene, draws)
        gain = noise_gain(scene.speech, noise, snr, scene.rate, scene.lengths)
        return scene._replace(noisy=scene.noisy.addcmul(noise, gain))
