"""The keys of a user's own recipe."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import pytest

from torch_robust._utils.parsing import parse


@dataclass
class Sound:
    short_key = "path"

    path: Path
    share: float = 1.0


@dataclass
class Keys:
    sounds: "dict[str, list[Sound]] | None" = None
    loss: Literal["l1", "l2"] = "l1"
    span: tuple[int, int] = (0, 1)
    rate: float | str = "auto"


def test_short_forms_numbers_as_names_and_the_types_of_pydantic():
    given = {"sounds": {7: [2024, {"path": "a", "share": 2}]}, "loss": "l2", "span": [2, 3], "rate": 0.5}
    assert parse(Keys, given) == Keys({"7": [Sound(Path("2024")), Sound(Path("a"), 2)]}, "l2", (2, 3), 0.5)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"sounds": {"a": ["b", {"path": "c", "shar": 1}]}}, "task.sounds.a.1 has no setting 'shar'; did you mean"),
        ({"sounds": {"a": [{"share": 1}]}}, "task.sounds.a.0.path is missing"),
        ({"sounds": {"a": [{"path": "c", "share": True}]}}, "task.sounds.a.0.share must be a finite number"),
        ({"sounds": "{key}"}, "task.sounds must be a group of settings, got '{key}'"),
        ({"loss": "l3"}, "task.loss must be one of 'l1' or 'l2'; got 'l3'"),
    ],
)
def test_a_slip_is_named_by_its_dotted_key(given, message):
    with pytest.raises(ValueError, match=message):
        parse(Keys, given, "task")
