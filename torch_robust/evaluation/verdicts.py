"""Whether to clean the audio for a recogniser."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torch_robust.evaluation.intervals import Scorer, sign_flip_margins, student_margins, summed
from torch_robust.evaluation.systems import Setting
from torch_robust.evaluation.text import rate_name, unit_of

# A gain is not worth having if it is under both of these.
_SMALL_POINTS = 1.0
_SMALL_SHARE = 0.05
FAILING_WER = 80
_FEWEST_RECORDINGS = 3  # Whose agreement can be tested.


@dataclass(frozen=True)
class Verdict:
    recognizer: str
    decision: str
    """"clean", "do not clean", "too few words", "recognizer fails" or "nothing compared"."""
    text: str
    words_needed: int | None = None
    front_end: str | None = None
    """With ``dry``, the setting to use if the decision is to clean."""
    dry: float | None = None


def _cause_of_failure(kinds: np.ndarray, language: str | None) -> str:
    """From the substitutions, deletions and insertions without a front end."""
    if kinds[1] > 2 * (kinds[0] + kinds[2]):
        return "It gave few words, so the speech is probably too faint, or the transcripts cover more than the audio."
    taken = f"It took the speech for the language {language}. If that is wrong, give" if language else "Give"
    return (
        f"{taken} the language (--language), and a recogniser that knows it. "
        "Otherwise the transcripts may not be those of this audio, or the noise may drown the speech."
    )


def _words_needed(gains: np.ndarray, margins: np.ndarray, small: float, words: int) -> int:
    """Margins shrink with the root of the words. They must show the best gain, or rule out all but small ones."""
    best = gains.argmax()
    to_show = (margins[best] / gains[best]) ** 2 if gains[best] > 0 else math.inf
    to_rule_out = ((margins / (small - gains)) ** 2).max() if gains[best] < small else math.inf
    needed = max(2 * words * max(min(to_show, to_rule_out), 1), 3 * 100 / small)  # Just enough fails half the time.
    return int(round(needed, 1 - math.floor(math.log10(needed))))


def judge(
    recognizer: str, language: str | None, systems: Sequence[Setting], kinds: np.ndarray, repeats: int, scorer: Scorer
) -> Verdict:
    """From ``(segments, systems, 3)`` errors, summed over ``repeats`` conditions. The first system cleans nothing."""
    unit = unit_of(scorer.references, language)
    errors = kinds.sum(2)
    points = 100 / (repeats * scorer.words.sum())
    rates = points * errors.sum(0)
    unprocessed = f"{rates[0]:.1f}% {rate_name(unit)}"
    if rates.min() >= FAILING_WER:
        cleaned = f", and at best {rates[1:].min():.1f}% with one" if len(systems) > 1 else ""
        text = f"The recogniser fails on this audio: {unprocessed} without a front end{cleaned}."
        return Verdict(recognizer, "recognizer fails", f"{text} {_cause_of_failure(kinds[:, 0].sum(0), language)}")
    if len(systems) == 1:
        return Verdict(recognizer, "nothing compared", f"It gives {unprocessed}. No front end was tried.")

    gains = rates[0] - rates[1:]
    differences = errors[:, 1:] - errors[:, :1]
    margins = within = points * sign_flip_margins(summed(differences, scorer.segments))
    recordings = scorer.recording_count
    if _FEWEST_RECORDINGS <= recordings <= scorer.segments.max():
        # The segments of a recording share its voice and its noise, so the recordings must agree too.
        between = student_margins(summed(differences, scorer.recordings), summed(scorer.words, scorer.recordings))
        margins = np.maximum(within, points * between)
    words = scorer.distinct_words
    small = max(_SMALL_POINTS, _SMALL_SHARE * rates[0])

    def is_useless(margins: np.ndarray) -> bool:
        is_small = (np.minimum(gains + margins, rates[0]) < small).all()
        return bool((gains + margins < 0).all() or (is_small and words >= 3 * 100 / small))  # The rule of three.

    is_sure = gains > margins
    best = 1 + int(np.where(is_sure, gains, -np.inf).argmax() if is_sure.any() else gains.argmax())
    figures = f"{rates[best]:.1f}% {rate_name(unit)} against {rates[0]:.1f}% without a front end"
    scope = " That holds for this audio alone; others need more recordings." * (recordings < _FEWEST_RECORDINGS)
    if is_sure.any():
        text = f"Use {systems[best]}. It gives {figures}, which is more than chance would explain.{scope}"
        return Verdict(recognizer, "clean", text, None, *systems[best])
    figures = f"{systems[best]} gives {figures}"
    if is_useless(margins):
        opening = "Every setting does harm: at best" if (gains + margins < 0).all() else "At best"
        return Verdict(recognizer, "do not clean", f"Do not clean. {opening}, {figures}.{scope}")
    needed = _words_needed(gains, margins, small, words)
    text = f"Too few {unit}s to tell: at best, {figures}, on {words:,} {unit}s."
    advice = f"A gap of this size needs about {needed:,} {unit}s."
    if (gains > within).any() or is_useless(within):
        text = f"Too few recordings to tell: at best, {figures}, but the {recordings} recordings differ too much."
        advice = f"It takes about {math.ceil(recordings * needed / words)} such recordings, and not longer ones."
    return Verdict(recognizer, "too few words", f"{text} {advice}", needed)
