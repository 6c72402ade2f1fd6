"""The manual's code runs, its links lead somewhere, and its API page is complete."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import PUBLIC, ROOT, python
from torch_robust import RobustFrontEnd
from torch_robust.cli import _parser, main
from torch_robust.data.corpora import DEMO_FOLDER
from torch_robust.experiments.config import compose

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
TRAINER_PAGE = ROOT / "docs/transformers.md"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text().replace("\\\n", ""), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") and page != TRAINER_PAGE], ids=lambda page: page.stem
)
def test_python_examples_run(page, tmp_path, monkeypatch, request):
    if "PretrainedRecognizer(" in page.read_text():
        request.getfixturevalue("whisper")
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), str(page), "exec"), {"__name__": "__main__"})
    for picture in tmp_path.glob("*.png"):
        assert f"(pictures/{picture.name})" in page.read_text()


@pytest.mark.slow
def test_the_trainers_recipe_tunes_the_packaged_weights_and_stores_them(whisper, tmp_path, monkeypatch):
    pytest.importorskip("accelerate")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    exec("\n".join(blocks(TRAINER_PAGE, "python")), names)
    tuned = names["opened"].front_end.state_dict()
    moved = max((tuned[key] - value).abs().max() for key, value in RobustFrontEnd.pretrained().state_dict().items())
    assert 5e-6 < moved < 3e-5  # Adam moves a weight by about its rate in each of the two steps.


def test_the_citation_names_the_version_that_the_command_prints(capsys):
    with pytest.raises(SystemExit):
        _parser().parse_args(["--version"])
    _, version = capsys.readouterr().out.split()
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()


def test_commands_are_understood():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("torch-robust ")]
    for name, *arguments in commands:
        if name in ("train", "evaluate"):
            if "method=gate" in arguments:  # A test of its own adds that method.
                continue
            overrides = [argument.split(",")[0] if "[" not in argument else argument for argument in arguments]
            job = compose([override for override in overrides if override != "--multirun"])
            assert job.task or job.method
        else:
            assert _parser().parse_args([name, *arguments]).command == name
    assert len(commands) > 10


@pytest.mark.slow
def test_the_readmes_commands_run_as_pasted_in_an_empty_folder(whisper, tmp_path):
    lines = [line for block in blocks(ROOT / "README.md", "sh") for line in block.splitlines()]
    script = "\n".join(line for line in lines if not line.startswith("pip install"))
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=os.environ | {"PATH": path}, check=True)
    for made in ("outputs/demo/report.html", "cleaned/noisy.wav", "comparison/report.html", "papers/report.html"):
        assert (tmp_path / made).is_file()
    comparison = (tmp_path / "comparison/report.html").read_text()
    assert "on 1 utterance with" in comparison and not re.search(r"\([+-][\d.]+ to ", comparison)


def test_links_lead_somewhere():
    for page in PAGES:
        for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / link if link else page
            assert target.exists(), (page, link)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings], (
                    page,
                    anchor,
                )


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_is_listed(name):
    assert f"`{name}`" in (ROOT / "docs/api.md").read_text()


def test_the_table_of_methods_is_up_to_date(tmp_path):
    python(ROOT / "scripts/method_table.py", tmp_path / "methods.md")
    assert (tmp_path / "methods.md").read_text() == (ROOT / "docs/methods.md").read_text()


def test_every_citation_is_in_the_bibliography():
    entries = re.findall(r"^- \*\*(.*?) \((\d{4})\)", (ROOT / "docs/bibliography.md").read_text(), re.MULTILINE)
    known = {(authors.replace(",", " ").split()[0], year) for authors, year in entries}
    name = r"[A-Z][\w-]+"
    citation = re.compile(rf"({name})(?:(?:, {name})* and {name}| et al\.)? \(?((?:19|20)\d\d)[),]")
    cited = set()
    others = [*(ROOT / "torch_robust").rglob("*.md"), *(ROOT / "benchmarks").glob("*.py")]
    for path in [*PAGES, *others, *(ROOT / "torch_robust").rglob("*.py"), *(ROOT / "configs").rglob("*.yaml")]:
        if path.name != "bibliography.md":
            cited |= set(citation.findall(" ".join(path.read_text().replace("#", " ").split())))
    assert cited == known


@pytest.mark.slow
def test_a_method_can_be_added_as_described(tmp_path, monkeypatch, capsys):
    page = ROOT / "docs/new-method.md"
    (tmp_path / "method").mkdir()
    (tmp_path / "method/gate.yaml").write_text(*blocks(page, "yaml"))
    (tmp_path / "my_package.py").write_text(*blocks(page, "python"))
    monkeypatch.syspath_prepend(tmp_path)
    arguments = ["--config-dir", str(tmp_path), "method=gate", "snrs=[10]", "recognizer.gaussians=1"]
    assert main(["evaluate", *arguments, f"output_dir={tmp_path}/out"]) == 0
    assert "_utils" not in (tmp_path / "my_package.py").read_text()

    again = ["evaluate", "snrs=[10]", f"model_dir={tmp_path}/out", f"output_dir={tmp_path}/again"]
    for untrusted in ("", "my", "my_package_too"):
        monkeypatch.setenv("TORCH_ROBUST_TRUST", untrusted)
        assert main(again) != 0 and "TORCH_ROBUST_TRUST=my_package" in capsys.readouterr().err
    monkeypatch.setenv("TORCH_ROBUST_TRUST", "other, my_package")
    assert main(again) == 0
    first, second = (json.loads((tmp_path / run / "results.json").read_text()) for run in ("out", "again"))
    assert first["methods"]["gate"]["accuracy"] == second["methods"]["gate"]["accuracy"]

    description = tmp_path / "out/model/model.json"
    description.write_text(description.read_text().replace("my_package.NoiseGate", "my_package.Estimate"))
    assert main(again) != 0 and "not an nn.Module that" in capsys.readouterr().err


@pytest.mark.slow
def test_the_example_learns():
    losses = [float(line.split()[-1]) for line in python(ROOT / "examples/train_ctc.py", 31).splitlines()]
    assert losses[-1] < 0.2 * losses[0]


@pytest.mark.slow
def test_the_mask_example_learns():
    errors = dict(line.split(": ") for line in python(ROOT / "examples/train_mask.py", 60).splitlines())
    assert float(errors["network, trained"]) < 0.7 * float(errors["network, untrained"])


@pytest.mark.slow
def test_the_whisper_example_leaves_a_folder_for_transcribe(whisper, tmp_path, capsys):
    python(ROOT / "examples/train_whisper.py", 1, cwd=tmp_path, PYTHONPATH=str(ROOT))
    assert main(["transcribe", str(DEMO_FOLDER / "en-us-m1.wav"), "--recognizer", str(tmp_path / "my_whisper")]) == 0
    assert "which it was trained with" in capsys.readouterr().err
