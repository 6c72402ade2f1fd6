"""Write docs/methods.md from the comments that open the files in configs/method."""

import re
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
FAMILIES = {
    "baseline": "Baselines",
    "environment": "[Algonquin and VTS](environment.md)",
    "missing": "[Missing features](missing.md)",
    "stereo": "[Stereo mapping](stereo.md)",
    "switching": "[Switching systems](switching.md), for isolated words",
    "discriminative": "[Trained for a fixed recogniser](training.md#for-a-recogniser-that-stays-fixed)",
    "network": "[Networks](training.md)",
    "ctc": "[CTC networks](results.md#training-through-the-layer), with `experiment=librispeech_ctc`",
    "packaged": "[Packaged front ends](front-ends.md)",
}
INTRODUCTION = """\
# List of methods

<!-- Written by scripts/method_table.py. To change a row, edit the top of its file in configs/method. -->

Choose with `method=NAME` or `"method=[A,B]"`. An oracle is given the speech and the noise apart, so it cannot
transcribe files. [Which method?](choosing.md) helps to pick one.
"""


def family_and_summary(file: Path) -> tuple[str, str]:
    found = re.match(r"# (.+)\n# family: (\w+)\n", file.read_text())
    if not found or found[2] not in FAMILIES:
        sys.exit(f"{file} must open with '# One sentence.' and '# family: NAME', one of {', '.join(FAMILIES)}")
    return found[2], found[1]


def page() -> str:
    rows: dict[str, list[str]] = {family: [] for family in FAMILIES}
    for file in sorted((ROOT / "configs/method").glob("*.yaml")):
        family, summary = family_and_summary(file)
        rows[family].append(f"| [`{file.stem}`](../configs/method/{file.name}) | {summary} |\n")
    text = INTRODUCTION
    for family, title in FAMILIES.items():
        text += f"\n## {title}\n\n| `method=` | What it is |\n|---|---|\n" + "".join(rows[family])
    return text


if __name__ == "__main__":
    Path(sys.argv[1] if len(sys.argv) > 1 else ROOT / "docs/methods.md").write_text(page())
