"""Word and character errors."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from rapidfuzz.distance import Levenshtein

from torch_robust.evaluation.text import normalized, unit_of
from torch_robust.recognition.words import Words


class Mistake(NamedTuple):
    said: str
    """Empty in an insertion."""
    recognized: str
    """Empty in a deletion."""
    position: int
    """In the reference."""

    @property
    def kind(self) -> int:
        """Its place among substitutions, deletions and insertions."""
        return 2 if not self.said else 1 if not self.recognized else 0


def mistakes(reference: Sequence[str], hypothesis: Sequence[str]) -> list[Mistake]:
    """Of words or, in two strings, of characters."""
    found = []
    for edit in Levenshtein.editops(reference, hypothesis):
        said = "" if edit.tag == "insert" else reference[edit.src_pos]
        recognized = "" if edit.tag == "delete" else hypothesis[edit.dest_pos]
        found.append(Mistake(said, recognized, edit.src_pos))
    return found


def word_errors(reference: Words, hypothesis: Words) -> tuple[int, int, int]:
    """Substitutions, deletions and insertions."""
    kinds = [mistake.kind for mistake in mistakes(reference, hypothesis)]
    return kinds.count(0), kinds.count(1), kinds.count(2)


def character_count(words: Words) -> int:
    """The spaces between words count."""
    return len(" ".join(words))


class WordErrors(NamedTuple):
    wer: float
    substitutions: int
    deletions: int
    insertions: int
    words: int
    unit: str


def word_error_rate(
    references: str | Sequence[str], hypotheses: str | Sequence[str], *, language: str | None = "en"
) -> WordErrors:
    """Score transcripts as ``compare`` does. Case, punctuation and Unicode's forms are no errors.

    Args:
        references: What was said, one text for each utterance.
        hypotheses: What was recognised, in the same order.
        language: A code or an English name. With "auto", English rules apply to the words that they cannot harm.

    Returns:
        ``wer`` in percent, the ``substitutions``, ``deletions`` and ``insertions``, and the ``words`` of the
        references. ``unit`` is "word" or, where the language is written without spaces, "character".

    Example:
        >>> errors = word_error_rate(["Mr. Hale turned left."], ["mister hale turned right"])
        >>> errors.wer, errors.substitutions, errors.words
        (25.0, 1, 4)
    """
    references, hypotheses = ([texts] if isinstance(texts, str) else list(texts) for texts in (references, hypotheses))
    if len(references) != len(hypotheses):
        raise ValueError(f"there are {len(references)} references but {len(hypotheses)} hypotheses; give one for each")
    for text in (*references, *hypotheses):
        if not isinstance(text, str):
            raise TypeError(f"each reference and hypothesis must be one string, got {text!r}")
    said = [normalized(text, language) for text in references]
    if not (words := sum(map(len, said))):
        raise ValueError("the references hold no words, so there is no WER to measure")
    heard = map(normalized, hypotheses, itertools.repeat(language), references)
    substitutions, deletions, insertions = map(sum, zip(*map(word_errors, said, heard), strict=True))
    wer = 100 * (substitutions + deletions + insertions) / words
    return WordErrors(wer, substitutions, deletions, insertions, words, unit_of(said, language))
