"""What a recogniser computes on the way to its loss, and what it transcribes."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import regex
from torch import Tensor

UNSPACED_LETTER = regex.compile(r"[\p{Han}\p{Hiragana}\p{Katakana}\p{Thai}\p{Lao}\p{Myanmar}\p{Khmer}]")
_HALF_WORD = 35  # Frames. A token that was heard further off lies beyond speech that was passed over.


class Outputs(NamedTuple):
    features: Tensor
    """``(batch, time, width)`` from the encoder."""
    feature_lengths: Tensor
    logits: Tensor
    """``(batch, steps, vocabulary)``: for each frame under CTC, and for each token of the transcript in Whisper."""
    logit_lengths: Tensor


class Word(NamedTuple):
    text: str
    """With any space before it."""
    first: int
    """The frames of 20 ms at which its first and its last token were heard."""
    last: int
    log_probabilities: Sequence[float]


class Reading(NamedTuple):
    """What a model makes of one window."""

    text: str
    language: str | None
    log_probability: float
    """For each token, on average."""
    no_speech: float
    is_silent: bool
    """Whether the model's own rule takes the text for invented."""
    words: list[Word]
    """Empty unless they were asked for."""


class Segment(NamedTuple):
    start: float
    """In seconds, like ``end``."""
    end: float
    text: str
    confidence: float
    """The geometric mean of its tokens' probabilities."""
    snr: float
    """An estimate, in dB."""


class Transcript(NamedTuple):
    text: str
    language: str | None
    """The code of the one that was set or detected. None where there is neither, as in digital silence."""
    segments: Sequence[Segment] = ()


def words_of(text: str, tokens: Sequence[Word]) -> list[Word]:
    """The tokens, each spelt on its own, joined into the words of ``text``."""
    if not text.strip() or not tokens:
        return []
    text = text.strip() if UNSPACED_LETTER.match(text) else f" {text.strip()}"
    starts = {0: 0}  # From a word's first token to its first character.
    cursor = 0
    for index, token in enumerate(tokens):
        spelling = token.text.strip()
        if spelling and (offset := text.find(spelling, cursor)) >= 0:
            before = len(text[:offset].rstrip())
            if before and (before < offset or UNSPACED_LETTER.match(spelling)):
                starts.setdefault(index, before)
            cursor = offset + len(spelling)
    words = []
    for (first, begin), (last, end) in itertools.pairwise([*starts.items(), (len(tokens), len(text))]):
        own = tokens[first:last]
        heard = [token for token in own if any(map(str.isalnum, token.text))] or own  # Punctuation has no sound.
        middle = heard[(len(heard) - 1) // 2].first
        heard = [token for token in heard if abs(token.first - middle) <= _HALF_WORD]
        scores = list(itertools.chain.from_iterable(token.log_probabilities for token in own))
        words.append(Word(text[begin:end], heard[0].first, min(heard[-1].last, middle + _HALF_WORD), scores))
    return words


def text_of(words: Sequence[Word]) -> str:
    return "".join(word.text for word in words)
