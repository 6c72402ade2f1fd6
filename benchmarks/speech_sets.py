"""The sets of the read-speech benchmark. Training, dev and test each have their own speakers, rooms and noises."""

import itertools
from collections.abc import Mapping, Sequence

import held_out
from peers import RATE
from torch import Tensor

from torch_robust.data import Utterance
from torch_robust.data.mixing import add_noise, excerpt
from torch_robust.data.noises import load_noises, seeded
from torch_robust.evaluation.conditions import Condition

SNRS = 10, 5, 0
_LEARNERS = 300


def in_noise(
    utterances: Sequence[Utterance], noises: Mapping[str, Tensor], snrs: Sequence[float | None]
) -> list[Utterance]:
    """The noises and SNRs take turns over the utterances."""
    conditions = [Condition("", name, snr, noises[name]) for snr, name in itertools.product(snrs, noises)]
    return [conditions[index % len(conditions)].apply(utterance, RATE) for index, utterance in enumerate(utterances)]


def _noises(split: str) -> Mapping[str, Tensor]:
    return held_out.dev_noises() if split == "dev" else load_noises(["noise:test-b"], RATE, "test")


def close(split: str, stride: int = 1) -> list[Utterance]:
    """At 10, 5 and 0 dB. The dev sentences are few, so each comes twice."""
    sentences = held_out.sentences(split) * (2 if split == "dev" else 1)
    return in_noise(sentences[::stride], _noises(split), SNRS)


def familiar_noise(split: str, stride: int = 1) -> list[Utterance]:
    """Other stretches of the training noises."""
    return in_noise(clean(split, stride), load_noises(["noise:test-a"], RATE, "test"), SNRS)


def clean(split: str, stride: int = 1) -> list[Utterance]:
    return held_out.sentences(split)[:: stride * (1 if split == "dev" else 2)]


def in_rooms(split: str, stride: int = 1) -> list[Utterance]:
    """1.5 to 3 m from the microphone, with noise at 15 dB."""
    pairs = zip(clean(split, stride), itertools.cycle(held_out.held_out_rooms(split)))
    far = [item._replace(waveform=held_out.reverberant(item.waveform, response)) for item, response in pairs]
    noises = [Condition("", name, 15, noise) for name, noise in _noises(split).items()]
    # In blocks, so that no room always meets the same noise.
    return [noises[index * len(noises) // len(far)].apply(item, RATE) for index, item in enumerate(far)]


def background_talker(split: str, stride: int = 1) -> list[Utterance]:
    """Another held-out speaker talks across a room, 10 or 15 dB down."""
    sentences = clean(split, stride)
    responses = held_out.held_out_rooms(split)
    mixed = []
    for index, item in enumerate(sentences):
        others = [other for other in sentences if other.speaker != item.speaker]
        voice = held_out.reverberant(others[index % len(others)].waveform, responses[index // 2 % len(responses)])
        voice = excerpt(voice, len(item.waveform), seeded("talker", item.id))
        mixed.append(item._replace(waveform=add_noise(item.waveform, voice, (10, 15)[index % 2], RATE)))
    return mixed


def quiet_microphones(split: str, stride: int = 1) -> list[Utterance]:
    """Learners of English, as their own phones recorded them."""
    sentences = held_out.learner_sentences(split)
    return sentences[:: stride * max(1, len(sentences) // _LEARNERS)]


SETS = {
    "close": close,
    "rooms": in_rooms,
    "talker": background_talker,
    "clean": clean,
    "microphones": quiet_microphones,
    "familiar": familiar_noise,
    # wav2vec 2.0 was trained on the other sets' LibriSpeech speakers, but not on these two.
    "voicebank": lambda split, stride: held_out.voicebank_sentences("noisy", 3 * stride),
    "voicebank-clean": lambda split, stride: held_out.voicebank_sentences("clean", 3 * stride),
}
TEST_ONLY = "familiar", "voicebank", "voicebank-clean"
