"""Every public class and function explains its arguments and its result, and has an example that runs."""

import doctest
import inspect
import re

import pytest
import torch
from torch import nn

from tests.helpers import PUBLIC

every = pytest.mark.parametrize("name", PUBLIC)


def described(function, docstring):
    """The arguments that the Args section explains, and those that the function takes."""
    section = re.search(r"^Args:\n((?:    .*\n?)+)", docstring, re.MULTILINE)
    heads = re.findall(r"^    ([\w, ]+):", section[1] if section else "", re.MULTILINE)
    parameters = inspect.signature(function).parameters.values()
    taken = {each.name for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)}
    return set(", ".join(heads).replace(",", " ").split()), taken - {"self"}


@every
def test_the_example_runs(name, request, tmp_path, monkeypatch):
    docstring = inspect.cleandoc(PUBLIC[name].__doc__)
    if "# Needs the recordings." in docstring:
        request.getfixturevalue("recordings")
    if "# Needs the Hub." in docstring:
        request.getfixturevalue("whisper")
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(docstring, {"torch": torch, name: PUBLIC[name]}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE).run(test)
    assert attempted, f"{name} has no Example"
    assert not failed


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if not hasattr(value, "_fields")])
def test_arguments_and_results_are_explained(name):
    value = PUBLIC[name]
    explained, taken = described(value, inspect.cleandoc(value.__doc__))
    assert explained == taken, f"the Args of {name} must name its arguments"

    call = value
    if inspect.isclass(value):
        call = value.forward if issubclass(value, nn.Module) else value.__call__
        call = getattr(value, "process", call)
        if call is nn.Module.forward or not inspect.isfunction(call):
            return
        explained, taken = described(call, inspect.getdoc(call))
        assert explained == taken, f"the Args of {name}.{call.__name__} must name its arguments"
    if inspect.signature(call).return_annotation is not None:
        assert "Returns:" in call.__doc__
