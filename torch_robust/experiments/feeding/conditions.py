"""Test conditions, and utterances as padded batches."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.padding import pad
from torch_robust.data.corpora import Utterance
from torch_robust.data.mixing import active_span, add_noise, excerpt, handset
from torch_robust.data.noises import load_noises, seeded
from torch_robust.features.mel import MelFrontEnd

Result = TypeVar("Result")

CLEAN = "clean"
_BATCH_SECONDS = 80
_SPEAKER_BATCH_SECONDS = 400


class Distortion(NamedTuple):
    """What a set does besides adding noise."""

    handset: bool = False
    trim: str = "none"
    """Cut the silence at the "start" or at "both" ends."""
    gain_db: float = 0.0


class Condition(NamedTuple):
    set: str
    noise: str
    snr: float | None
    recording: Tensor | None = None
    distortion: Distortion = Distortion()

    @property
    def name(self) -> str:
        return CLEAN if self.snr is None else f"{self.set}/{self.noise}/{self.snr:g}"

    def apply(self, utterance: Utterance, sample_rate: int, seed: object = 0) -> Utterance:
        """The noisy utterance, paired with the speech in it. It hears the same excerpt at every SNR."""
        speech, distortion = utterance.waveform, self.distortion
        if self.snr is None and utterance.paired is not None and distortion == Distortion():
            return utterance  # A corpus's own noisy recording, with its clean twin.
        if distortion.trim != "none":
            start, end = active_span(speech, sample_rate)
            speech = speech[start : end if distortion.trim == "both" else None]
        noisy = speech
        if self.recording is not None and self.snr is not None:
            noise = excerpt(self.recording, len(speech), seeded(utterance.id, self.noise, seed))
            noisy = add_noise(speech, noise, self.snr, sample_rate)
        if distortion.handset:
            noisy, speech = handset(noisy, sample_rate), handset(speech, sample_rate)
        gain = 10 ** (distortion.gain_db / 20)
        return utterance._replace(waveform=gain * noisy, paired=gain * speech)


def read_distortion(name: str, settings: Mapping[str, Any]) -> Distortion:
    for key in settings:
        checks.choice(f"a key of {name}", key, ("noises", *Distortion._fields))
    distortion = Distortion(**{key: value for key, value in settings.items() if key != "noises"})
    checks.flag(f"{name}.handset", distortion.handset)
    checks.choice(f"{name}.trim", distortion.trim, ("none", "start", "both"))
    checks.number(f"{name}.gain_db", distortion.gain_db)
    return distortion


def conditions_of(config: Mapping[str, Any]) -> list[Condition]:
    """Clean speech, then every noise and SNR of the chosen sets."""
    data, conditions = config["data"], [Condition(CLEAN, CLEAN, None)]
    for name in config["sets"]:
        settings = data["sets"][checks.choice("each of sets", name, data["sets"])]
        distortion = read_distortion(f"data.sets.{name}", settings)
        for noise, recording in load_noises(settings["noises"], data["sample_rate"], "test").items():
            conditions += [Condition(name, noise, snr, recording, distortion) for snr in config["snrs"]]
    return conditions


@dataclass
class Batch:
    """Utterances on a device. Features are computed once, for all the systems that ask."""

    utterances: Sequence[Utterance]
    front_end: MelFrontEnd

    def _padded(self, waveforms: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        waveform, lengths = pad(waveforms)
        return waveform.to(self.front_end.window.device), lengths.to(self.front_end.window.device)

    @property
    def waveforms(self) -> tuple[Tensor, Tensor]:
        return self._padded([utterance.waveform for utterance in self.utterances])

    @functools.cached_property
    def features(self) -> tuple[Tensor, Tensor]:
        return self.front_end(*self.waveforms)

    @functools.cached_property
    def oracle(self) -> tuple[Tensor, Tensor]:
        """Log mel of the speech alone and of the noise alone."""
        speech = [utterance.paired for utterance in self.utterances if utterance.paired is not None]
        if len(speech) < len(self.utterances):
            raise ValueError(
                "an oracle method needs the speech and the noise apart, so it cannot run on plain recordings"
            )
        clean, lengths = self._padded(speech)
        return self.front_end(clean, lengths)[0], self.front_end(self.waveforms[0] - clean, lengths)[0]

    def unpadded(self, padded: Tensor) -> list[Tensor]:
        return [frames[:length] for frames, length in zip(padded, self.features[1].tolist(), strict=True)]


class Batches:
    """Utterances batched by length, or by speaker in their given order for systems that adapt."""

    def __init__(self, utterances: Sequence[Utterance], front_end: MelFrontEnd) -> None:
        self.utterances, self.front_end = utterances, front_end
        self._made: dict[bool, list[tuple[list[int], Batch]]] = {}

    def _groups(self, by_speaker: bool) -> Iterator[list[int]]:
        items = self.utterances
        budget = (_SPEAKER_BATCH_SECONDS if by_speaker else _BATCH_SECONDS) * self.front_end.sample_rate
        group: list[int] = []
        longest = 0
        for index in sorted(
            range(len(items)), key=lambda i: items[i].speaker if by_speaker else len(items[i].waveform)
        ):
            longest = max(longest, len(items[index].waveform))
            if group and (
                longest * (len(group) + 1) > budget or (by_speaker and items[index].speaker != items[group[0]].speaker)
            ):
                yield group
                group, longest = [], len(items[index].waveform)
            group.append(index)
        if group:
            yield group

    def map(self, function: Callable[[Batch], Sequence[Result]], by_speaker: bool = False) -> list[Result]:
        """``function``'s result for each utterance, in the given order."""
        if by_speaker not in self._made:
            groups = self._groups(by_speaker)
            self._made[by_speaker] = [
                (group, Batch([self.utterances[i] for i in group], self.front_end)) for group in groups
            ]
        results = {
            i: result
            for group, batch in self._made[by_speaker]
            for i, result in zip(group, function(batch), strict=True)
        }
        return [results[index] for index in range(len(results))]
