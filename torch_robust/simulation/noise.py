"""Noise, babble or a second talker at a drawn SNR."""

from torch import Tensor
from torch.nn.functional import pad

from torch_robust._utils import checks
from torch_robust.data.mixing import noise_gain
from torch_robust.data.noises import at_unit_power
from torch_robust.simulation.draws import Draws, Span, checked_range
from torch_robust.simulation.library import Library, Recordings
from torch_robust.simulation.scene import Scene
from torch_robust.simulation.simulator import Step

_LONGEST_GAP_SECONDS = 0.5


def _without_long_gaps(noise: Tensor, rate: int) -> Tensor:
    """Many clips are padded with zeros, and a stretch of those could not be brought to any SNR."""
    reach = round(_LONGEST_GAP_SECONDS * rate / 2)
    sounding = pad(noise != 0, (reach + 1, reach)).cumsum(0)
    return noise[sounding[2 * reach + 1 :] > sounding[: len(noise)]]


def random_excerpts(library: Library, rate: int, length: int, like: Tensor, draws: Draws) -> Tensor:
    chosen = draws.below(len(library))
    return library.excerpts(rate, chosen, draws.below(library.sizes(rate)[chosen]), length, like)


class AddNoise(Step):
    """Adds a random stretch of a random recording, which loops if it is too short. The target stays as it is.

    The SNR is the power of the speech's active frames over that of the noise, as in ``data.add_noise``. Noise from an
    earlier step counts as neither. With recordings of speech, this adds a second talker or, in several layers, babble.
    Digital silence in a recording is cut to half a second.

    Args:
        noises: Files, folders, manifests or ``(samples,)`` tensors, or the name of a synthetic noise: "white", "pink",
            "brown", "modulated", "bursts" or "tones". One of these, or a list.
        snr_db: A number, or a range from which each item draws its own.
        layers: How many stretches sound at once, with their recordings at equal power.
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
        layers: int = 1,
        probability: float = 1.0,
        sample_rate: int | None = None,
    ) -> None:
        super().__init__(probability, sample_rate)
        self.snr_db = checked_range("snr_db", snr_db, minimum=-100, maximum=200)
        self.layers = checks.integer("layers", layers)
        self.noises = Library("noises", noises, sample_rate)

    def _prepare(self, rate: int) -> None:
        self.noises.load(rate, lambda noise: at_unit_power(_without_long_gaps(noise, rate)))

    def _change(self, scene: Scene, draws: Draws) -> Scene:
        snr = draws.uniform(self.snr_db, scene.noisy)
        samples = scene.noisy.shape[1]
        first, *others = (random_excerpts(self.noises, scene.rate, samples, snr, draws) for _ in range(self.layers))
        noise = scene.masked(sum(others, first))
        gain = noise_gain(scene.speech, noise, snr, scene.rate, scene.lengths)
        return scene._replace(noisy=scene.noisy.addcmul(noise, gain))
