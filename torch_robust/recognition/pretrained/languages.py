"""One code for each language, whatever a user or a checkpoint calls it."""

import functools
import re
import textwrap
from collections.abc import Collection

import langcodes
from transformers.models.whisper.tokenization_whisper import TO_LANGUAGE_CODE


@functools.cache
def language_code(name: str) -> str:
    """Such as "de" for "German", "deu", "de-AT" or Whisper's "<|de|>"."""
    plain = name.lower().strip("<|>")
    tag = re.split("[-_]", TO_LANGUAGE_CODE.get(plain, plain))[0]
    if not langcodes.tag_is_valid(tag):
        return tag
    return langcodes.get(tag).prefer_macrolanguage().language or tag


def checked_code(name: str) -> str:
    if not langcodes.tag_is_valid(code := language_code(name)):
        raise ValueError(f"there is no language {name!r}; give a code such as en")
    return code


def own_name(name: str, known: Collection[str]) -> str:
    """What a checkpoint calls the language, of those that it knows."""
    if name in known:
        return name
    matches = [each for each in known if language_code(each) == language_code(name)]
    if len(matches) > 1:
        raise ValueError(f"it has several kinds of the language {name!r}; give one of {', '.join(matches)}")
    if not matches:
        codes = textwrap.shorten(", ".join(sorted(map(language_code, known))), 80, placeholder=" ...")
        raise ValueError(f"it does not know the language {name!r}; give one of {codes}")
    return matches[0]
