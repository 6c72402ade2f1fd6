"""A user's names as plain text. They can hold tabs, terminal escapes, and bytes that are not UTF-8."""

import re

_CONTROL = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def one_line(text: str) -> str:
    """With control characters written as Python writes them."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)


def printable(text: str) -> str:
    return one_line(text).encode(errors="backslashreplace").decode()
