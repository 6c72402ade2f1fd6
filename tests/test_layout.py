import ast
import graphlib
from pathlib import Path

import pytest

from tests.helpers import ROOT, python

FAMILIES = {"environment", "missing", "stereo", "switching"}
LEVELS = [
    {"features", "mixtures", "kernels"},
    FAMILIES,
    {"data", "recognition", "frontends", "simulation", "streaming", "functional"},
    {"evaluation"},
    {"training"},
    {"experiments"},
    {"commands"},
    {"cli", "__main__"},
]
LEVEL = {name: level for level, names in enumerate(LEVELS) for name in names}
SOURCES = {path: ast.parse(path.read_text()) for path in (ROOT / "torch_robust").rglob("*.py")}
COMPREHENSIONS = ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way():
    checked = 0
    for path, tree in SOURCES.items():
        home = path.relative_to(ROOT / "torch_robust").parts[0].removesuffix(".py")
        for name in imported(tree):
            top, other, *_ = *name.split("."), ""
            assert top not in ("hydra", "omegaconf") or home == "experiments", path
            if top == "torch_robust" and other in LEVEL and other != home and home != "__init__":
                assert LEVEL[other] <= LEVEL.get(home, -1) and not {home, other} <= FAMILIES, (path, other)
                checked += 1
    assert checked > 100


def require_no_circle(sources):
    """Every import counts, also one inside a function or under ``TYPE_CHECKING``."""
    trees = {".".join(path.with_suffix("").parts).removesuffix(".__init__"): tree for path, tree in sources.items()}
    sorter = graphlib.TopologicalSorter()
    for module, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                sorter.add(module, *(alias.name for alias in node.names))
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{module} has a relative import"
                names = [f"{node.module}.{alias.name}" for alias in node.names]
                sorter.add(module, *(name if name in trees else node.module for name in names))
    sorter.prepare()


def test_no_files_import_each_other_in_a_circle():
    require_no_circle({path.relative_to(ROOT): tree for path, tree in SOURCES.items()})


@pytest.mark.parametrize(
    "line",
    [
        "import torch_robust.frontends.spectral",
        "from torch_robust.frontends import robust",
        "from torch_robust.frontends import FrontEnd",
        "def later():\n    from torch_robust.frontends.base import load_front_end",
    ],
)
def test_a_circle_is_found(line):
    sources = {path.relative_to(ROOT): tree for path, tree in SOURCES.items()}
    with pytest.raises(graphlib.CycleError):
        require_no_circle(sources | {Path("torch_robust/frontends/loading.py"): ast.parse(line)})


def test_every_package_is_an_attribute_before_it_is_imported():
    program = """
import torch_robust
print(torch_robust.simulation.__name__, *(hasattr(torch_robust, name) for name in ("nothing", "__main__", "a.b")))
"""
    assert python("-c", program).split() == ["torch_robust.simulation", "False", "False", "False"]


def is_dense(node):
    """An assignment of several unrelated values, or a comprehension with two loops."""
    if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple):
        sides = node.targets[0].elts, reversed(node.value.elts)
        is_swap = all(ast.unparse(left) == ast.unparse(right) for left, right in zip(*sides, strict=False))
        return not is_swap
    return isinstance(node, COMPREHENSIONS) and sum(isinstance(part, ast.comprehension) for part in ast.walk(node)) > 1


def test_a_line_does_one_thing():
    assert is_dense(ast.parse("a, b = f(), g()").body[0])
    assert not [f"{path}:{node.lineno}" for path, tree in SOURCES.items() for node in ast.walk(tree) if is_dense(node)]
