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

<!-- Written by scripts/method_table.py. Edit configs/method instead. -->

Choose with `method=NAME` or `"method=[A,B]"`. An oracle is given the speech and the noise apart, so it cannot
transcribe files. Each name links to its config, which describes it.
"""


def family_and_summary(file: Path) -> tuple[str, str]:
    found = re.match(r"# (.+)\n# family: (\w+)\n", file.read_text())
    if not found or found[2] not in FAMILIES:
        sys.exit(f"{file} must open with '# One sentence.' and '# family: NAME', one of {', '.join(FAMILIES)}")
    return found[2], found[1]


def link(name: str) -> str:
    return f"[`{name}`](../configs/method/{name}.yaml)"


def is_unmarked_oracle(name: str, summary: str) -> bool:
    return summary.startswith("Oracle") and "oracle" not in name


def section(summaries: dict[str, str]) -> str:
    """A method whose name extends that of another is listed as its variant."""
    variants: dict[str, list[str]] = {}
    for name in sorted(summaries):
        base = next((base for base in variants if name.startswith(f"{base}_")), None)
        if base is None:
            variants[name] = []
        else:
            variants[base].append(link(name) + (" (oracle)" if is_unmarked_oracle(name, summaries[name]) else ""))
    text = ""
    for name, others in variants.items():
        ending = f" Variants: {', '.join(others)}." if others else ""
        text += f"- {link(name)}: {summaries[name]}{ending}\n"
    return text


def page() -> str:
    summaries: dict[str, dict[str, str]] = {family: {} for family in FAMILIES}
    for file in (ROOT / "configs/method").glob("*.yaml"):
        family, summary = family_and_summary(file)
        summaries[family][file.stem] = summary
    return INTRODUCTION + "".join(f"\n## {title}\n\n{section(summaries[name])}" for name, title in FAMILIES.items())


if __name__ == "__main__":
    Path(sys.argv[1] if len(sys.argv) > 1 else ROOT / "docs/methods.md").write_text(page())
