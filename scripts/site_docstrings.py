"""A Griffe extension that brings our docstrings into the form that mkdocstrings parses."""

import re
from typing import Any

import griffe

SHARED_ENTRY = re.compile(r"^    (\w+(?:, \w+)+): (.*(?:\n        .*)*)", re.MULTILINE)
FUNCTION = re.compile(r"``(functional\.\w+)``")


def one_entry_each(entry: re.Match[str]) -> str:
    names = entry[1].split(", ")
    if entry[2].startswith("See "):
        return "\n".join(f"    {name}: {entry[2]}" for name in names)
    together = ", ".join(f"`{name}`" for name in names)
    lines = [f"    {names[0]}: {together}: {entry[2]}"]
    lines += [f"    {name}: See `{names[0]}`." for name in names[1:]]
    return "\n".join(lines)


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **kwargs: Any) -> None:
        if obj.docstring is not None:
            text = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.MULTILINE)
            if "NamedTuple" in map(str, getattr(obj, "bases", ())):
                text = re.sub(r"^Args:$", "Attributes:", text, flags=re.MULTILINE)
            text = FUNCTION.sub(r"[`\1`][torch_robust.\1]", text)
            obj.docstring.value = SHARED_ENTRY.sub(one_entry_each, text)
