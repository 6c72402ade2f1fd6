"""Text in the form in which it is scored, so that case, punctuation and the spelling of numbers are no errors."""

import functools
import re
from collections.abc import Callable

from torch_robust.recognition.pretrained.recognizer import require_transformers
from torch_robust.recognition.words import Words

_WITHOUT_SPACES = "zh", "yue", "ja", "th", "lo", "my"


@functools.cache
def _normalizer(language: str | None) -> Callable[[str], str]:
    require_transformers()
    from transformers.models.whisper.english_normalizer import BasicTextNormalizer, EnglishTextNormalizer

    if language == "en":
        return EnglishTextNormalizer({})
    return BasicTextNormalizer(split_letters=language in _WITHOUT_SPACES)


def normalized(text: str, language: str | None = "en") -> Words:
    """The words after Whisper's normaliser (Radford et al. 2023, appendix C), with each digit of a number apart.

    That normaliser joins "one two" to "12" but leaves "1, 2" as two words, which would be scored as errors.
    """
    words: list[str] = []
    for word in _normalizer(language)(text).split():
        if re.fullmatch(r"[0-9]+", word):
            words += ["one" if digit == "1" and language == "en" else digit for digit in word]  # As it spells a lone 1.
        else:
            words.append(word)
    return tuple(words)
