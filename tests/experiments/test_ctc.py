"""The recogniser that spells, on a small corpus in the layout of LibriSpeech."""

import csv
import json

import jiwer
import pytest
import soundfile
import torch

from tests.helpers import ROOT, relative_error, torchrun
from torch_robust import RobustFrontEnd
from torch_robust.cli import main
from torch_robust.data import demo, librispeech
from torch_robust.experiments.config import CONFIG_DIR
from torch_robust.experiments.model import Model
from torch_robust.experiments.systems import CTCSystem

METHODS = sorted(path.stem for path in (CONFIG_DIR / "method").glob("ctc*.yaml"))


def write_chapter(root, folder, speaker, utterances):
    chapter = root / folder / speaker / "7"
    chapter.mkdir(parents=True)
    lines = []
    for index, utterance in enumerate(utterances):
        soundfile.write(chapter / f"{speaker}-7-{index}.flac", utterance.waveform.numpy(), 16000)
        lines.append(f"{speaker}-7-{index} {' '.join(utterance.words).upper()}\n")
    (chapter / f"{speaker}-7.trans.txt").write_text("".join(lines))


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("LibriSpeech")
    train, dev, test = demo(16000)
    write_chapter(root, "train-clean-100", "1", train[::2])
    write_chapter(root, "train-clean-5", "1", train[:10:2])
    write_chapter(root, "train-other-500", "2", train[1::2])
    write_chapter(root, "train-clean-360", "6848", train[:3])
    write_chapter(root, "dev-clean", "3", dev)
    write_chapter(root, "test-clean", "4", test)
    return root


def settings(root):
    data = "data.train_noises=[white]", "data.tuning.noises=[]", "data.sets.B.noises=[pink]", "snrs=[15]"
    sizes = "network.width=32", "network.layers=1", "data.corpus.dev_sentences=4", "data.corpus.test_sentences=8"
    training = "stages.clean.steps=2", "stages.noisy.steps=1", "trainer.steps=2", "network.noise=recorded", "device=cpu"
    return ["experiment=librispeech_ctc", f"data.corpus.path={root}", *data, *sizes, *training]


@pytest.fixture(scope="module")
def run(root, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ctc")
    arguments = [*settings(root), "stages.clean.steps=300", "stages.clean.learning_rate=0.02", f"output_dir={folder}"]
    narrow = "method.ctc_wide.width=32", "method.ctc_wide.layers=1"
    assert main(["evaluate", *arguments, f"method=[{','.join(METHODS)}]", *narrow]) == 0
    return folder


def test_the_full_layout_has_each_sentence_once_and_no_held_out_speaker(root):
    corpus = librispeech(16000, path=root, test_sentences=5)
    assert len(corpus.train) == len(demo(16000).train) and len(corpus.test) == 5
    assert [{item.speaker for item in part} for part in corpus] == [{"1", "2"}, {"3"}, {"4"}]
    with pytest.raises(ValueError, match="give the folder named LibriSpeech"):
        librispeech(16000, path=root / "train-clean-100")


@pytest.mark.slow
def test_every_method_learns_to_spell_and_its_errors_are_jiwers(run):
    results = json.loads((run / "results.json").read_text())
    with (run / "hypotheses.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["condition"] != "clean"]
    rates = {}
    for name in METHODS:
        own = [row for row in rows if row["method"] == name]
        rates[name] = 100 * jiwer.cer([row["reference"] for row in own], [row["hypothesis"] for row in own])
        errors = results["methods"][name]["character_errors"]
        assert errors["B"]["value"] == pytest.approx(rates[name]) and errors["clean"]["value"] < 50
    pair = next(pair for pair in results["comparisons"] if pair["baseline"] == "ctc_clean")
    expected = 100 * (1 - rates["ctc_clean_frozen"] / rates["ctc_clean"])
    assert pair["fewer_character_errors"]["value"] == pytest.approx(expected)


@pytest.mark.slow
def test_only_the_trainable_parts_move_and_stages_are_shared(run):
    weights = {name: method.weights for name, method in Model.load(run).methods.items()}
    general = RobustFrontEnd.pretrained(name="general").state_dict(prefix="front_end.")

    def moved(state, start):
        return {key.split(".")[1] for key in start if not torch.equal(state[key], start[key])}

    for name in ("ctc_frozen", "ctc_clean_frozen"):
        assert not moved(weights[name], general)
    for name in ("ctc_through", "ctc_clean_through"):
        assert moved(weights[name], general) == {"spectral", "cleaner"}
    assert not moved(weights["ctc_clean_through"], weights["ctc_clean"])
    assert weights["ctc_variance"]["network.variance_taps"].any()
    assert len(list(run.glob("training/stage*"))) == 2


@pytest.mark.slow
def test_transcribe_gives_what_was_scored(run, root, tmp_path, capsys):
    with (run / "hypotheses.csv").open(encoding="utf-8-sig", newline="") as file:
        row = next(row for row in csv.DictReader(file) if row["method"] == "ctc_variance")
    soundfile.write(tmp_path / "short.wav", torch.randn(50).numpy() / 9, 16000)
    files = [str(root / "test-clean/4/7/4-7-0.flac"), str(tmp_path / "short.wav")]
    assert main(["transcribe", "--model", str(run), "--method", "ctc_variance", *files]) == 0
    assert capsys.readouterr().out == f"{files[0]}\t{row['hypothesis']}\n{files[1]}\t\n" and row["hypothesis"]


@pytest.mark.slow
def test_processes_workers_and_a_kill_change_nothing(root, tmp_path, monkeypatch):
    arguments = [
        *settings(root),
        "method=ctc_through",
        "trainer.checkpoint_every=1",
    ]
    arguments += ["trainer.optimizer=adamw"]
    assert main(["train", *arguments, f"output_dir={tmp_path}/alone"]) == 0

    torchrun(ROOT / "train.py", *arguments, "workers=1", f"output_dir={tmp_path}/together")

    calls = []

    def killed(system, *batch, forward=CTCSystem.forward):
        calls.append(system)
        if len(calls) in (2, 6):  # In the first stage, and behind the front end.
            raise KeyboardInterrupt
        return forward(system, *batch)

    monkeypatch.setattr(CTCSystem, "forward", killed)
    statuses = [main(["train", *arguments, f"workers={count}", f"output_dir={tmp_path}/killed"]) for count in (0, 2, 1)]
    assert statuses == [130, 130, 0] and len(calls) == 7

    alone, together, resumed = (
        Model.load(tmp_path / name).methods["ctc_through"].weights for name in ("alone", "together", "killed")
    )
    for key, tensor in alone.items():
        assert relative_error(resumed[key], tensor) < 1e-4, key
    flat = [torch.cat([weights[key].flatten() for key in alone]) for weights in (alone, together)]
    assert (flat[0] - flat[1]).abs().mean() < 1e-6  # A step moves a weight by about 1e-3.


@pytest.mark.parametrize(
    ("override", "named"),
    [
        ("network.width=50", "multiple of 32"),
        ("+method.ctc.variance=true", "need a cleaner"),
        ("method.ctc_frozen.start_from=live", "another architecture"),
        ("stages.noisy.learning_rate=0", "stages.noisy.learning_rate"),
        ("data.corpus.test_sentences=0", "test_sentences"),
    ],
)
def test_a_slip_is_named(root, tmp_path, capsys, override, named):
    assert main(["train", *settings(root), "method=[ctc_frozen,ctc]", override, f"output_dir={tmp_path}"]) == 1
    assert named in capsys.readouterr().err
