"""What adaptation minimises, and how it is scored on held-out material."""

import copy
import functools
import statistics
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_robust._utils import processes
from torch_robust._utils.padding import masked, pad, time_mean
from torch_robust.data.batches import batch_seconds, map_by_duration
from torch_robust.data.corpora import Utterance
from torch_robust.data.noises import seeded
from torch_robust.data.read_speech import RATE
from torch_robust.evaluation.transcribing import measure_wer
from torch_robust.features.spectra import framed, hop_at
from torch_robust.frontends.spectral import SpectralFrontEnd
from torch_robust.frontends.spectral_cleaner import amplitude_gain
from torch_robust.mixtures import Estimate
from torch_robust.recognition.pretrained.recognizer import PretrainedRecognizer
from torch_robust.simulation.draws import seeds_of
from torch_robust.simulation.library import Library
from torch_robust.training.losses.perceptual import PerceptualDistance
from torch_robust.training.losses.scenes import SceneLoss
from torch_robust.training.scenes import IN_PLAIN_NOISE, Scenes, SceneSimulator, TrainingScenes
from torch_robust.training.sounds.pool import Pool, Role
from torch_robust.training.sounds.sets import SoundSet, listed
from torch_robust.training.task import Run, Task
from torch_robust.training.tasks.adaptation.place import Mixing, Place
from torch_robust.training.workers import Ahead

PATIENCE = 3
RECOGNIZER_WEIGHT = 10.0
ANCHOR_WEIGHT = 10.0
_VARIANCE_FLOOR = 0.1
_SCENES_TO_AN_UTTERANCE = 4
_HELD_OUT_SCENES = 24
_HOURS = 1
_TURN_STEPS = 1000
_ROLES = {
    "speech": Role("speech", 1, (0.88, 1.1)),
    "noises": Role("noise", 0.3, (0.94, 1.1)),  # At several speeds, since a minute of noise is soon learnt by heart.
    "other_noises": Role("noise", 0.1),
    "rooms": Role("room", 0.03),
}


def divergence(start: Estimate, now: Estimate) -> Tensor:
    """KL(start || now) of each cell. It holds those cells tightest that the start was surest of."""
    variance = now.variance + _VARIANCE_FLOOR
    ratio = (start.variance + _VARIANCE_FLOOR) / variance
    return ((now.mean - start.mean).square() / variance + ratio - ratio.log() - 1) / 2


def _training_scenes(mixing: Mixing, run: Run) -> TrainingScenes:
    paths = {"speech": mixing.speech, "noises": mixing.noise, "other_noises": "synthetic", "rooms": "diffuse"}
    lists = {name: listed(name, [SoundSet(path, clean_db=None)]) for name, path in paths.items()}
    pool = Pool(lists, _HOURS, ("adaptation", run.seed), run.workers, _ROLES)
    return TrainingScenes(pool, _TURN_STEPS, run.simulation, mixing.nyquist, run.schedule.items(), run.device)


def held_out_scenes(mixing: Mixing, device: str) -> Scenes:
    """Held-out speech in the held-out noise as it was recorded."""
    recordings = {"speech": torch.cat(mixing.held_out_speech), "noises": mixing.held_out_noise}
    sounds = {name: Library.prepared([[recording]], [1], RATE) for name, recording in recordings.items()}
    return SceneSimulator(IN_PLAIN_NOISE, sounds, mixing.nyquist, device)(seeds_of("held out", range(_HELD_OUT_SCENES)))


def _utterances(train: Sequence[Utterance], count: int, items: Sequence[int], seed: int, step: int) -> list[Utterance]:
    """One process's ``items`` of a step's ``count``. Every utterance comes once before any comes again."""
    utterances = []
    for item in items:
        epoch, place = divmod(step * count + item, len(train))
        utterances.append(train[int(torch.randperm(len(train), generator=seeded("adaptation", seed, epoch))[place])])
    return utterances


class AdaptationTask(Task):
    """The loss of simulated scenes, plus a recogniser's loss on transcribed utterances. Either may be left out."""

    patience = PATIENCE

    def __init__(
        self,
        front_end: SpectralFrontEnd,
        place: Place,
        recognizer: PretrainedRecognizer | None,
        perceptual: PerceptualDistance | None,
        run: Run,
    ) -> None:
        self.start = copy.deepcopy(front_end.spectral).requires_grad_(False)
        losses = perceptual and perceptual.settings, recognizer and repr(recognizer._identity())
        identity = run.seed, run.simulation, self.start.state_dict(), place.identity(), losses
        super().__init__(front_end.spectral.requires_grad_(), identity)
        self.front_end = front_end
        self.recognizer = recognizer
        self.device = torch.device(run.device)
        self.scene_loss = SceneLoss(front_end.spectral, perceptual)
        self.scenes = None if place.mixing is None else _training_scenes(place.mixing, run)
        self.held_out_scenes = None if place.mixing is None else held_out_scenes(place.mixing, run.device)
        self.held_out = [] if place.transcribed is None else place.transcribed.held_out
        self.count = max(run.schedule.batch_size // _SCENES_TO_AN_UTTERANCE, processes.world_size())
        self._read = None
        if place.transcribed is not None:
            items = processes.shard(range(self.count))
            self._read = Ahead(
                functools.partial(_utterances, place.transcribed.train, self.count, items, run.seed), run.workers
            )

    def _recognition_losses(self, utterances: Sequence[Utterance]) -> tuple[Tensor, Tensor]:
        """Each one's loss behind the front end, and how far the front end has moved from its start."""
        assert self.recognizer is not None
        cleaner = self.front_end.spectral
        hop = hop_at(RATE)
        waveform, lengths = pad([item.waveform for item in utterances], self.device)
        analysis = cleaner.analyse(waveform, lengths, RATE)
        cleaned = masked(cleaner.filtered(analysis, amplitude_gain(analysis.posterior.mean)), analysis.valid)
        cleaned = cleaner.mixed(cleaned, waveform, self.front_end.dry, hop)
        losses = self.recognizer.loss(cleaned, [" ".join(item.words) for item in utterances], lengths)
        moved = divergence(self.start.analyse(waveform, lengths, RATE).posterior, analysis.posterior)
        return losses, time_mean(moved, framed(analysis.valid, hop).any(-1)).flatten(1).mean(1)

    def batch(self, step: int) -> tuple[Scenes | None, list[Utterance]]:
        return None if self.scenes is None else self.scenes(step), [] if self._read is None else self._read(step)

    def loss(self, scenes: Scenes | None, utterances: Sequence[Utterance]) -> Tensor:
        terms = [] if scenes is None else [self.scene_loss(scenes)]
        if utterances:
            losses, moved = self._recognition_losses(utterances)
            terms.append(
                (RECOGNIZER_WEIGHT * losses + ANCHOR_WEIGHT * moved).sum() * processes.world_size() / self.count
            )
        return torch.stack(terms).sum()

    def _held_out_losses(self, utterances: Sequence[Utterance]) -> list[float]:
        losses, _ = self._recognition_losses(utterances)
        return losses.tolist()

    def dev_score(self) -> float:
        """The loss of training without the pull to the start, and with its sign turned."""
        total = 0.0 if self.held_out_scenes is None else float(self.scene_loss(self.held_out_scenes))
        if self.held_out:
            limits = batch_seconds(self.device) * RATE, self.count
            losses = map_by_duration(self._held_out_losses, self.held_out, *limits, lambda item: len(item.waveform))
            total += RECOGNIZER_WEIGHT * statistics.fmean(losses)
        return -total

    def measures(self) -> dict[str, float]:
        measures = {"loss": -self.dev_score()}
        if self.held_out_scenes is not None:
            noisy, speech, _ = self.held_out_scenes
            error = self.front_end.enhance(noisy, dry=0.0, sample_rate=RATE) - speech
            measures["snr"] = 10 * float((speech.square().sum() / error.square().sum()).log10())
        if self.recognizer is not None:
            measures["wer"] = measure_wer(self.held_out, self.recognizer, self.front_end)
        return measures
