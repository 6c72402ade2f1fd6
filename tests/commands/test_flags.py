"""No command drops a value that it was given."""

import argparse

import pytest

from torch_robust.cli import _parser, main

REQUIRED = {
    "transcribe": ["a.wav"],
    "compare": ["a.csv", "--recognizer", "1", "--output", "1"],
    "adapt": ["--output", "1"],
    "enhance": ["a.wav", "--output", "1"],
    "export": ["--model", "1", "--output", "1"],
}
(COMMANDS,) = (action.choices for action in _parser()._actions if isinstance(action, argparse._SubParsersAction))
FLAGS = {
    f"{command} {action.option_strings[0]}": action
    for command, parser in COMMANDS.items()
    for action in parser._actions
    if action.option_strings and action.nargs != 0
}


@pytest.mark.parametrize("name", FLAGS)
def test_a_flag_that_is_given_twice_takes_both_or_is_refused(name, capsys):
    command, flag = name.split()
    action = FLAGS[name]
    first, second, *_ = action.choices or ("1", "0")
    arguments = [command, *REQUIRED.get(command, []), flag, first]
    if isinstance(action, argparse._AppendAction):
        values = getattr(_parser().parse_args([*arguments, flag, second]), action.dest)
        assert [float(value) for value in values[-2:]] == [1, 0]
        return
    assert _parser().parse_args([*arguments, flag, first]) == _parser().parse_args(arguments)
    with pytest.raises(SystemExit, match="2"):
        main([*arguments, f"{flag}={second}"])
    assert f"{flag} was given twice" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["train", "evaluate"])
@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("method=cmn method=none", "method"),
        ("method=cmn +method=none", "method"),
        ("--config-dir a -cd=b", "--config-dir"),
    ],
)
def test_a_method_or_a_flag_of_hydra_that_is_given_twice_is_refused(command, arguments, named, capsys):
    assert main([command, *arguments.split(), "--cfg", "job"]) == 1
    assert f"{named} was given twice" in capsys.readouterr().err


def test_a_later_override_wins_as_in_any_hydra_program(capsys):
    assert main(["train", "seed=1", "seed=27", "--cfg", "job"]) == 0
    assert "\nseed: 27\n" in capsys.readouterr().out
