"""The conditions of a test: a noise, an SNR and a channel."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torch_robust._utils import checks
from torch_robust.data.corpora import Utterance
from torch_robust.data.mixing import active_span, add_noise, excerpt, handset
from torch_robust.data.noises import seeded

CLEAN = "clean"


@dataclass(frozen=True)
class NoiseSet:
    noises: list[str]
    handset: bool = False
    trim: str = "none"
    gain_db: float = 0.0

    def __post_init__(self) -> None:
        checks.choice("trim", self.trim, ("none", "start", "both"))


class Distortion(NamedTuple):
    """What a set does besides adding noise."""

    handset: bool = False
    trim: str = "none"
    """Cut the silence at the "start" or at "both" ends."""
    gain_db: float = 0.0

    @staticmethod
    def of(settings: NoiseSet) -> "Distortion":
        return Distortion(settings.handset, settings.trim, settings.gain_db)


class Condition(NamedTuple):
    set: str
    noise: str
    snr: float | None
    recording: Tensor | None = None
    distortion: Distortion = Distortion()
    stretches: int = 1

    @property
    def name(self) -> str:
        return CLEAN if self.snr is None else f"{self.set}/{self.noise}/{self.snr:g}"

    def apply(self, utterance: Utterance, sample_rate: int, seed: object = 0) -> Utterance:
        """The noisy utterance, paired with the speech in it. It gets the same excerpt at every SNR."""
        if self.snr is None and utterance.paired is not None and self.distortion == Distortion():
            return utterance  # A corpus's own noisy recording, with its clean twin.
        speech = utterance.waveform
        if self.distortion.trim != "none":
            start, end = active_span(speech, sample_rate)
            speech = speech[start : end if self.distortion.trim == "both" else None]
        noisy = speech
        if self.recording is not None and self.snr is not None:
            noise = excerpt(self.recording, len(speech), seeded(utterance.id, self.noise, seed))
            noisy = add_noise(speech, noise, self.snr, sample_rate)
        if self.distortion.handset:
            noisy = handset(noisy, sample_rate)
            speech = handset(speech, sample_rate)
        gain = 10 ** (self.distortion.gain_db / 20)
        return utterance._replace(waveform=gain * noisy, paired=gain * speech)

    def mixed(self, utterances: Sequence[Utterance], sample_rate: int) -> list[Utterance]:
        """All the utterances in one stretch of the noise each, then all in another, and so on."""
        pairs = itertools.product(range(self.stretches), utterances)
        return [self.apply(utterance, sample_rate, stretch) for stretch, utterance in pairs]
