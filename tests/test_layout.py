import ast

from tests.helpers import ROOT

FAMILIES = {"environment", "missing", "stereo", "switching"}
LEVELS = [
    {"features", "mixtures", "kernels"},
    FAMILIES,
    {"data", "recognition", "frontend", "streaming", "functional"},
    {"experiments", "enhancement"},
    {"cli"},
]
LEVEL = {name: level for level, names in enumerate(LEVELS) for name in names}


def test_imports_point_one_way():
    checked = 0
    for path in (ROOT / "torch_robust").rglob("*.py"):
        home = path.relative_to(ROOT / "torch_robust").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            names = (
                [node.module]
                if isinstance(node, ast.ImportFrom)
                else [n.name for n in node.names]
                if isinstance(node, ast.Import)
                else []
            )
            for top, other, *_ in ([*name.split("."), ""] for name in names):
                assert top not in ("hydra", "omegaconf") or home == "experiments", path
                if top == "torch_robust" and other in LEVEL and other != home and home != "__init__":
                    assert LEVEL[other] <= LEVEL.get(home, -1) and not {home, other} <= FAMILIES, (
                        path,
                        other,
                    )
                    checked += 1
    assert checked > 100
