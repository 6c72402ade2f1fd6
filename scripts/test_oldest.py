"""Run the tests in a new environment that has the oldest version of each dependency that pyproject.toml allows.

    python scripts/test_oldest.py [PYTEST_ARGUMENT ...]

That includes the extras that users install.
Use the oldest supported Python, since old releases have no wheels for new ones.
"""

import itertools
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]
USER_EXTRAS = "export", "recognizers", "rooms"


def oldest(requirement: str) -> str:
    found = re.match(r"([\w.-]+)>=([\w.]+)", requirement)
    if not found:
        sys.exit(f"{requirement!r} has no lower bound")
    return f"{found[1]}=={found[2]}"


def main(arguments: list[str]) -> int:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [project["optional-dependencies"][name] for name in USER_EXTRAS]
    pins = [oldest(requirement) for requirement in itertools.chain(project["dependencies"], *extras)]
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python = Path(folder, "Scripts" if sys.platform == "win32" else "bin", "python")
        subprocess.run([python, "-m", "pip", "install", "--quiet", "-e", f"{ROOT}[test]", *pins], check=True)
        return subprocess.run([python, "-m", "pytest", "-m=", *arguments], cwd=ROOT).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
