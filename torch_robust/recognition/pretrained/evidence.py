"""Whether words were said, by the recogniser's and the detector's confidence. Losing speech is the worse error."""

import itertools
import statistics

import numpy as np

from torch_robust.recognition.pretrained.activity import HOP, SPEECH, Activity
from torch_robust.recognition.pretrained.cutting import Piece
from torch_robust.recognition.pretrained.outputs import UNSPACED_LETTER, Reading, Word, text_of

# Each is a probability of speech, and the frames that must exceed it.
SURE = 0.99, 10  # Instruments and animals seldom reach it, but neither does a short word.
PHRASE = 0.9, 25
WORD = 0.9, 5
_AUDIBLE = SPEECH, 5

_FLUENT_WORDS = 4
_FLUENT_LOG_PROBABILITY = -0.35
_LEAST_TRUST = -1.7  # The mean log probability, less the probability of no speech.
_LONG_GAP = 100


def shows(activity: Activity, evidence: tuple[float, int]) -> bool:
    probability, frames = evidence
    return (activity["probability"] > probability).sum() >= frames


def _is_fluent(reading: Reading) -> bool:
    """What recognisers invent is short, repeats itself or is unsure."""
    is_varied = len(set(UNSPACED_LETTER.sub(r" \g<0> ", reading.text).split())) >= _FLUENT_WORDS
    return is_varied and reading.log_probability > _FLUENT_LOG_PROBABILITY and not reading.is_silent


def is_doubtful(reading: Reading, samples: int) -> bool:
    """Whether a clip's text may be invented, or has a gap that may hold speech."""
    edges = [0, *(word.first for word in reading.words), samples // HOP]
    return samples > 0 and (not _is_fluent(reading) or np.diff(edges).max() > _LONG_GAP)


def _was_said(reading: Reading, activity: Activity) -> bool:
    """Either the recogniser or the detector is sure, or both find it likely."""
    is_likely = shows(activity, _AUDIBLE) and reading.log_probability - reading.no_speech > _LEAST_TRUST
    return (is_likely and not reading.is_silent) or _is_fluent(reading) or shows(activity, SURE)


def said_words(piece: Piece, reading: Reading) -> list[Word]:
    """Each stretch between the pauses that were left out is judged on its own."""
    said = []
    for stretch in piece.stretches:
        if words := [word for word in reading.words if stretch.start <= word.first < stretch.stop]:
            score = statistics.fmean(itertools.chain.from_iterable(word.log_probabilities for word in words))
            own = reading._replace(text=text_of(words), log_probability=score)
            said += words if _was_said(own, piece.activity[stretch]) else []
    return said
