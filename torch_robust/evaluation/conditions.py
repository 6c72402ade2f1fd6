"""The conditions of a test: a noise, an SNR and a channel."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torch_robust._utils.padding import masked, pad, valid_steps
from torch_robust.data.batches import batch_seconds, map_by_duration, unpadded
from torch_robust.data.corpora import Utterance
from torch_robust.data.mixing import active_span, handset, noise_gain, pick
from torch_robust.data.noises import seeded

CLEAN = "clean"


@dataclass(frozen=True)
class NoiseSet:
    noises: list[str]
    handset: bool = False
    trim: Literal["none", "start", "both"] = "none"
    """Where the silence is cut."""
    gain_db: float = 0.0


class Condition(NamedTuple):
    set: str
    noise: str
    snr: float | None
    recording: Tensor | None = None
    distortion: NoiseSet = NoiseSet([])
    """What its set does besides adding noise."""
    stretches: int = 1

    @property
    def name(self) -> str:
        return CLEAN if self.snr is None else f"{self.set}/{self.noise}/{self.snr:g}"

    def start(self, name: str, samples: int, seed: object = 0) -> int:
        """Where the utterance of that name finds its excerpt of the noise. It is the same at every SNR."""
        assert self.recording is not None
        size = len(self.recording)
        repeated = size if size >= samples else size * (samples // size + 2)
        return pick(repeated - samples + 1, seeded(name, self.noise, seed))

    def excerpts(self, starts: Sequence[int], samples: int, device: torch.device) -> Tensor:
        """``(batch, samples)`` of the noise, which repeats."""
        assert self.recording is not None
        places = torch.tensor(starts, device=device)[:, None] + torch.arange(samples, device=device)
        return self.recording.to(device)[places % len(self.recording)]

    def _batch(self, utterances: Sequence[Utterance], rate: int, seed: object, device: torch.device) -> list[Utterance]:
        waveforms = [utterance.waveform for utterance in utterances]
        speech, lengths = pad(waveforms, device)
        noisy = speech
        if self.recording is not None and self.snr is not None:
            starts = [self.start(utterance.id, len(utterance.waveform), seed) for utterance in utterances]
            noise = masked(self.excerpts(starts, speech.shape[1], device), valid_steps(speech, lengths))
            noisy = speech + noise * noise_gain(speech, noise, self.snr, rate, lengths)
        sides = torch.stack([noisy, speech], 1)
        if self.distortion.handset:
            with device:
                sides = torch.vmap(functools.partial(handset, sample_rate=rate))(sides.flatten(0, 1)).view_as(sides)
        pairs = zip(utterances, unpadded(10 ** (self.distortion.gain_db / 20) * sides, waveforms), strict=True)
        return [utterance._replace(waveform=noisy, paired=speech) for utterance, (noisy, speech) in pairs]

    def _trimmed(self, utterance: Utterance, sample_rate: int) -> Utterance:
        if self.distortion.trim == "none":
            return utterance
        start, end = active_span(utterance.waveform, sample_rate)
        return utterance._replace(waveform=utterance.waveform[start : end if self.distortion.trim == "both" else None])

    def apply_all(
        self, utterances: Sequence[Utterance], sample_rate: int, device: torch.device, seed: object = 0
    ) -> list[Utterance]:
        """The noisy utterances, each paired with the speech in it. They are mixed in batches, on the device."""
        is_plain = replace(self.distortion, noises=[]) == NoiseSet([])
        if self.snr is None and is_plain:  # A corpus's own noisy recording keeps its twin.
            return [item._replace(paired=item.waveform) if item.paired is None else item for item in utterances]
        trimmed = [self._trimmed(utterance, sample_rate) for utterance in utterances]
        mix = functools.partial(self._batch, rate=sample_rate, seed=seed, device=device)
        samples = batch_seconds(device) * sample_rate
        return map_by_duration(mix, trimmed, samples, length=lambda utterance: len(utterance.waveform))

    def apply(self, utterance: Utterance, sample_rate: int, seed: object = 0) -> Utterance:
        return self.apply_all([utterance], sample_rate, utterance.waveform.device, seed)[0]

    def mixed(
        self, utterances: Sequence[Utterance], sample_rate: int, device: torch.device | str = "cpu"
    ) -> list[Utterance]:
        """All the utterances in one stretch of the noise each, then all in another, and so on."""
        mixed = []
        for stretch in range(self.stretches):
            mixed += self.apply_all(utterances, sample_rate, torch.device(device), stretch)
        return mixed
