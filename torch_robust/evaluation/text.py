"""Text in the form in which it is scored, so that typography and the spelling of numbers are no errors."""

import functools
import unicodedata
from collections.abc import Callable, Iterable, Sequence

import regex

from torch_robust.recognition.pretrained.outputs import UNSPACED_LETTER
from torch_robust.recognition.pretrained.recognizer import require_transformers
from torch_robust.recognition.words import Words

_WITHOUT_SPACES = "zh", "yue", "ja", "th", "lo", "my", "km"
_UNSPACED_SHARE = 0.25  # Of the letters, since a few Latin words outnumber the characters around them.
_UNKNOWN = "und"
_DOTLESS_I = "tr", "az"
_APOSTROPHE = regex.compile("[\u2018\u2019\u02bb\u02bc\u00b4\u2032`]")
_INVISIBLE = regex.compile(r"[\p{Default_Ignorable_Code_Point}\N{ARABIC TATWEEL}™℠]")
_ANNOTATION = regex.compile(r"[<\[][^>\]]*[>\]]|\([^)]+\)|【[^】]*】")
_WORD = regex.compile(r"[\p{L}\p{N}][\p{L}\p{M}\p{N}]*")
_OTHER_SCRIPT = regex.compile(r"([\p{L}--\p{Latin}][[\p{L}\p{M}]--\p{Latin}]*)", regex.VERSION1)
# Words that the English rules would harm in another language: they strip accents, and drop "um" as a filler.
_NOT_ENGLISH = regex.compile(r"(\b[a-z]*[[\p{L}\p{M}]--[a-z]][\p{L}\p{M}]*|\bum\b)", regex.VERSION1)
# Letters with two spellings that no normal form of Unicode joins.
_RESPELLINGS = {
    "\u09a4\u09cd\u200d": "\u09ce",  # Bengali khanda ta.
    **{f"{old}\u0d4d\u200d": new for old, new in zip("ണനരലളക", "ൺൻർൽൾൿ", strict=True)},  # Malayalam chillus.
    **dict(zip("ȘșȚț", "ŞşŢţ", strict=True)),  # Romanian.
}


@functools.cache
def _english() -> Callable[[str], str]:
    require_transformers()
    from transformers.models.whisper.english_normalizer import EnglishTextNormalizer

    return EnglishTextNormalizer({})


@functools.cache
def code_of(language: str | None) -> str | None:
    """Such as "zh" for "Chinese" or "zh-CN". None stands for "auto"."""
    if language is None or language.strip().lower() == "auto":
        return None
    require_transformers()
    from torch_robust.recognition.pretrained.languages import checked_code

    return checked_code(language.strip())


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFC", text)
    for old, new in _RESPELLINGS.items():
        text = text.replace(old, new)
    text = unicodedata.normalize("NFKC", _INVISIBLE.sub("", _APOSTROPHE.sub("'", text)))
    return regex.sub(r"\d", lambda digit: str(unicodedata.digit(digit[0])), _ANNOTATION.sub("", text))


def scoring_language(reference: str, language: str | None) -> str:
    """The code whose rules apply to a reference and its hypotheses. Its letters tell what ``language`` does not."""
    code = code_of(language)
    letters = "".join(filter(str.isalpha, _plain(reference)))
    if len(UNSPACED_LETTER.findall(letters)) > _UNSPACED_SHARE * len(letters):
        return "zh"
    return code or _UNKNOWN


def _words(text: str, code: str) -> list[str]:
    if code in _WITHOUT_SPACES:
        return regex.findall(r"\X", "".join(_WORD.findall(text)))
    if code not in ("en", _UNKNOWN):
        return _WORD.findall(text)
    parts = (_OTHER_SCRIPT if code == "en" else _NOT_ENGLISH).split(text)  # These keep their marks.
    parts[::2] = map(_english(), parts[::2])
    return list(filter(_WORD.search, " ".join(parts).split()))  # It can leave the last dot of an ellipsis.


@functools.lru_cache(1 << 12)
def _normalized(text: str, code: str) -> Words:
    text = _plain(text).replace("İ", "i").replace("i\u0307", "i")
    if code in _DOTLESS_I:
        text = text.replace("I", "\N{LATIN SMALL LETTER DOTLESS I}")
    spelt = {"1": "one"} if code in ("en", _UNKNOWN) else {}  # As Whisper's normaliser spells a lone 1.
    words: list[str] = []
    for word in _words(unicodedata.normalize("NFC", text.casefold()), code):
        words += [spelt.get(digit, digit) for digit in word] if word.isdecimal() else [word]
    return tuple(words)


def normalized(text: str, language: str | None = "en", reference: str | None = None) -> Words:
    """The words of a text or, in a language without spaces, its characters. A hypothesis needs its ``reference``.

    English goes through Whisper's normaliser (Radford et al. 2023, appendix C). That joins "one two" to "12" but
    leaves "1, 2" as two words, so each digit of a number is set apart. Other languages keep their marks.
    """
    return _normalized(text, scoring_language(reference or text, language))


def unit_of(references: Iterable[Sequence[str]], language: str | None = None) -> str:
    """What most of the normalised references count: "word" or "character"."""
    characters = 0
    words = 0
    for reference in references:
        words += len(reference)
        characters += sum(bool(UNSPACED_LETTER.match(word) and regex.fullmatch(r"\X", word)) for word in reference)
    return "character" if code_of(language) in _WITHOUT_SPACES or characters > _UNSPACED_SHARE * words else "word"


def rate_name(unit: str) -> str:
    return "CER" if unit == "character" else "WER"
