"""Scenes of four seconds for a spectral front end, simulated on the device from a pool of sounds."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, interpolate

from torch_robust._utils.configs import Node
from torch_robust.data.read_speech import RATE
from torch_robust.features.spectra import BINS
from torch_robust.simulation.composing import composed
from torch_robust.simulation.draws import Draws, Span, checked_range, seeds_of, sent
from torch_robust.simulation.library import Library
from torch_robust.simulation.recording import roll_off
from torch_robust.simulation.scene import Scene
from torch_robust.simulation.simulator import Simulator, Step
from torch_robust.training.sounds.pool import Pool

SAMPLES = 4 * RATE
IN_PLAIN_NOISE = {
    "_target_": "Simulator",
    "noise": {"_target_": "AddNoise", "noises": "$noises", "snr_db": [0, 10]},
    "level": {"_target_": "Gain", "gain_db": -30},
}
_STEPS_AT_ONCE = 8  # A simulator starts as many operations for many scenes as for few.
_ROLLED_OFF = 0.7  # Of the files with a lower rate.
_ENVELOPE_HOPS = 50  # In a second. A compressor follows the power of four.
_THRESHOLD = 0.01  # Of the mean power. Below it, a compressor's gain grows no further.


class Scenes(NamedTuple):
    noisy: Tensor
    target: Tensor
    passband: Tensor
    """``(batch, bins)`` gains. Where they end below 8 kHz, a scene stands for a file with a lower sample rate."""

    def split(self, size: int) -> list["Scenes"]:
        return list(map(Scenes, *(tensor.split(size) for tensor in self)))


class OtherTalker(Step):
    """Puts other speech in the place of the scene's."""

    def __init__(self, speech: Library, *, probability: float = 1.0) -> None:
        super().__init__(probability)
        self.speech = speech

    def _change(self, scene: Scene, draws: Draws) -> Scene:
        speech = scene.masked(self.speech.random_excerpts(scene.rate, scene.noisy.shape[1], scene.noisy, draws))
        return scene._replace(noisy=speech, speech=speech, target=speech)


class NoTalker(Step):
    """Leaves the noise alone. Otherwise a model expects a talker in every clip, and takes any music for one."""

    def _change(self, scene: Scene, draws: Draws) -> Scene:
        return scene._replace(noisy=scene.noisy - scene.speech, target=torch.zeros_like(scene.target))


class KeepAll(Step):
    """Makes the input the target, for recordings that are to pass unchanged."""

    def _change(self, scene: Scene, draws: Draws) -> Scene:
        return scene._replace(target=scene.noisy)


class Together(Simulator):
    """Takes the scene through each of its steps, and adds up what they give, targets too."""

    def _change(self, scene: Scene, draws: Draws) -> Scene:
        parts: list[Scene] = [step._sometimes(scene, draws.split()) for step in self.steps]
        return parts[0].mapped(lambda *signals: torch.stack(signals).sum(0), *parts[1:])


class Compress(Step):
    """Divides the input's swings in dB by ``ratio``, which raises the noise in every pause. The target follows."""

    def __init__(self, *, ratio: Span, probability: float = 1.0) -> None:
        super().__init__(probability)
        self.ratio = checked_range("ratio", ratio, minimum=1)

    def _change(self, scene: Scene, draws: Draws) -> Scene:
        hop = scene.rate // _ENVELOPE_HOPS
        power = avg_pool1d(scene.noisy.square(), 4 * hop + 1, hop, 2 * hop, count_include_pad=False)
        relative = power / power.mean(1, keepdim=True).clamp_min(1e-20) + _THRESHOLD
        gain = relative ** ((1 / draws.uniform(self.ratio, power) - 1) / 2)
        return scene.mapped(interpolate(gain[:, None], scene.noisy.shape[1], mode="linear")[:, 0].mul)


class SceneSimulator:
    """Takes speech from one turn's sounds through a simulation. ``nyquist_hz`` is that of the files it stands for."""

    def __init__(self, simulation: Node, sounds: Mapping[str, Library], nyquist_hz: Span, device: str) -> None:
        self.simulator = composed(simulation, sounds, RATE).to(device)
        self.simulator.require_same_lengths("recordings come at several speeds, but a simulation gives one length")
        self.speech = sounds["speech"].to(device)
        self.nyquist_hz = checked_range("nyquist_hz", nyquist_hz, above=0, maximum=RATE / 2)
        self.hertz = torch.linspace(0, RATE / 2, BINS + 1, device=device)

    def __call__(self, seeds: list[int]) -> Scenes:
        draws = Draws.seeded([~seed for seed in seeds], len(seeds))  # Apart from those of the steps.
        speech = self.speech.random_excerpts(RATE, SAMPLES, self.hertz, draws)
        noisy, target, _ = self.simulator(speech, seed=seeds)
        nyquist = draws.uniform(self.nyquist_hz, self.hertz)
        is_steep = sent(draws.fractions()[:, np.newaxis] > _ROLLED_OFF, nyquist.device) | (nyquist == RATE / 2)
        return Scenes(noisy, target, torch.where(is_steep, self.hertz <= nyquist, roll_off(self.hertz, nyquist)))


class TrainingScenes:
    """One process's ``items`` of each step. The pool turns after ``turn_steps``."""

    def __init__(
        self, pool: Pool, turn_steps: int, simulation: Node, nyquist_hz: Span, items: Sequence[int], device: str
    ) -> None:
        self.pool = pool
        self.turn_steps = turn_steps
        self.items = items
        self._simulator_of = functools.partial(SceneSimulator, simulation, nyquist_hz=nyquist_hz, device=device)
        self._simulators: dict[int, SceneSimulator] = {}
        self._made: dict[int, Scenes] = {}

    def simulator(self, step: int) -> SceneSimulator:
        turn = step // self.turn_steps
        if turn not in self._simulators:
            self._simulators.clear()  # First, so that two turns are never in memory.
            self._simulators[turn] = self._simulator_of(self.pool.libraries(turn))
        return self._simulators[turn]

    def __call__(self, step: int) -> Scenes:
        if step not in self._made:
            first = step - step % _STEPS_AT_ONCE
            steps = range(first, first + _STEPS_AT_ONCE)
            seeds = itertools.chain.from_iterable(seeds_of((self.pool.key, each), self.items) for each in steps)
            self._made = dict(zip(steps, self.simulator(first)(list(seeds)).split(len(self.items)), strict=True))
        return self._made[step]
