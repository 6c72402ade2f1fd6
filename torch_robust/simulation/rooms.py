"""Measured and statistical rooms."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torch_robust.data.inputs import Source
from torch_robust.simulation.draws import Draws, Span, checked_range, sent
from torch_robust.simulation.library import Library, Recordings
from torch_robust.simulation.scene import Convolution, Scene, amplitude
from torch_robust.simulation.simulator import Step

_LEAD = 16  # Samples that are kept before the direct sound, where a resampled one rings.
_FIRST_REFLECTION_SECONDS = 0.003
_EARLY_SECONDS = 0.02  # Such reflections help a recogniser.
_TARGET_RT60 = 0.2


def aligned(response: Tensor) -> Tensor:
    """At unit energy, with the direct sound at ``_LEAD``. It is the first strong peak, and may not be the largest."""
    sizes = response.abs()
    onset = int((sizes >= 0.4 * sizes.max()).nonzero()[0])
    arrival = onset + int(sizes[onset : onset + _LEAD // 2].argmax())
    response = pad(response, (_LEAD, 0))[arrival:]
    return response / response.norm()


class Reverberate(Step):
    """Puts the talker in a room, without delay and at about the same level.

    The target keeps the first 20 ms of the response, and fades the rest by 60 dB in 0.2 s. Without ``responses``, a
    room is a direct sound followed by white noise that decays exponentially.

    Args:
        responses: Impulse responses: files, folders, manifests or ``(samples,)`` tensors. Of a file with several
            channels, the first counts.
        rt60: For simulated rooms, the seconds in which sound falls by 60 dB. A number or a range, as is the next.
        drr_db: The energy of the direct sound over that of the reverberation. By default a response keeps its own.
        probability: That an item is in a room.
        sample_rate: Of the tensors among ``responses``, if it is not that of the speech.

    Example:
        >>> echo = torch.tensor([0.0, 0.8, 0.0, 0.6])
        >>> Reverberate([echo])(torch.tensor([[1.0, 0.0, 0.0, 0.0]])).noisy.abs().round(decimals=3)
        tensor([[0.8000, 0.0000, 0.6000, 0.0000]])
    """

    def __init__(
        self,
        responses: Recordings | None = None,
        *,
        rt60: Span | None = None,
        drr_db: Span | None = None,
        probability: float = 1.0,
        sample_rate: int | None = None,
    ) -> None:
        super().__init__(probability, sample_rate)
        self.measured = responses is not None
        if self.measured and rt60 is not None:
            raise ValueError("rt60 is for simulated rooms, but responses were given too; use two steps")
        self.rt60 = checked_range("rt60", (0.2, 0.9) if rt60 is None else rt60, minimum=0.01, maximum=20)
        if drr_db is None and not self.measured:
            drr_db = -10, 8
        self.drr_db = None if drr_db is None else checked_range("drr_db", drr_db, minimum=-100, maximum=100)
        self.library = Library.of("responses", "white" if responses is None else responses, sample_rate)
        for index, source in enumerate(self.library.sources):
            if isinstance(source, Source):  # The mean of several microphones is no room's response.
                self.library.sources[index] = source._replace(channel=source.channel or 0)

    def _prepare(self, rate: int) -> None:
        self.library.load(rate, aligned if self.measured else torch.clone)

    def _measured_rooms(self, scene: Scene, draws: Draws) -> Tensor:
        chosen, sizes = self.library.drawn(scene.rate, draws)
        taps = int(sizes.max())
        looped = self.library.excerpts(scene.rate, chosen, np.zeros_like(chosen), taps, scene.noisy)
        return looped * (torch.arange(taps, device=looped.device) < sent(sizes, looped.device)[:, None])

    def _simulated_rooms(self, scene: Scene, draws: Draws) -> Tensor:
        like = scene.noisy
        taps = _LEAD + math.ceil((self.rt60.high + _FIRST_REFLECTION_SECONDS) * scene.rate)
        nepers = scene.seconds(taps, _LEAD) * (-3 * math.log(10)) / draws.uniform(self.rt60, like)
        decay = nepers.clamp(-30, 0).exp()  # No denormal numbers.
        return self.library.random_excerpts(scene.rate, taps, like, draws) * decay

    def _responses(self, scene: Scene, draws: Draws) -> Tensor:
        responses = self._measured_rooms(scene, draws) if self.measured else self._simulated_rooms(scene, draws)
        if self.drr_db is None:
            return responses
        seconds = scene.seconds(responses.shape[1], _LEAD)
        tail = normalize(responses * (seconds >= _FIRST_REFLECTION_SECONDS))
        return normalize(torch.where(seconds == 0, amplitude(draws.uniform(self.drr_db, tail)), tail))

    def _change(self, scene: Scene, draws: Draws) -> Scene:
        responses = self._responses(scene, draws)
        taps = responses.shape[1]
        convolution = Convolution(scene, taps, _LEAD)
        whole = convolution.response(responses)
        spectra = scene.mapped(convolution.spectrum)
        heard = spectra._replace(target=spectra.speech).mapped(lambda spectrum: convolution.signal(spectrum * whole))
        if not scene.has_target:
            return heard
        fading = amplitude(-60 * ((scene.seconds(taps, _LEAD) - _EARLY_SECONDS) / _TARGET_RT60).clamp(0, 4))
        return heard._replace(target=convolution.signal(spectra.target * convolution.response(responses * fading)))
