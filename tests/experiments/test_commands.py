"""train, evaluate and transcribe, as a user calls them."""

import argparse
import collections
import csv
import json
import os

import pytest
import soundfile
import torch

from torch_robust.cli import main
from torch_robust.data import add_noise, demo, demo_takes
from torch_robust.evaluation.markup import as_text

SMALL = "device=cpu", "recognizer.gaussians=1", "prior.components=8", "snrs=[10]"


def results(folder):
    return json.loads((folder / "results.json").read_text())


def swept(folder):
    with (folder / "results.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def test_the_demo_shows_the_gain_and_its_files_agree(demo_run):
    methods = results(demo_run)["methods"]
    assert f"A/{results(demo_run)['snrs'][0]} dB" in methods["none"]["wer"]
    accuracy = {name: method["accuracy"]["A"] for name, method in methods.items()}
    assert min(accuracy["algonquin"]["value"], accuracy["model_vts"]["value"]) > accuracy["none"]["high"]
    with (demo_run / "hypotheses.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["method"] == "none" and row["condition"] != "clean"]
    errors, words = sum(int(row["errors"]) for row in rows), sum(len(row["reference"].split()) for row in rows)
    assert accuracy["none"]["value"] == pytest.approx(100 * (1 - errors / words))
    assert methods["none"]["wer"]["A"]["value"] == pytest.approx(100 * errors / words)
    assert all((demo_run / name).read_bytes().startswith(b"\x89PNG") for name in ("wer.png", "accuracy.png"))


def test_a_stored_model_gives_the_same_results(demo_run, tmp_path, capsys):
    arguments = ["evaluate", f"model_dir={demo_run}", f"output_dir={tmp_path}", "snrs=[10]", "device=cpu"]
    assert main([*arguments, "method=algonquin"]) == 0
    before, after = (results(folder)["methods"]["algonquin"] for folder in (demo_run, tmp_path))
    assert before["conditions"] == after["conditions"] and "A/pink" in capsys.readouterr().out
    for override, message in [
        ("front_end.bands=20", "front-end bands=23, but the config has 20"),
        ("method=envem", "has no method 'envem'"),
        ("prior.components=4", "cannot change the stored method"),
    ]:
        assert main([*arguments, override]) == 1 and message in capsys.readouterr().err


@pytest.mark.slow
def test_another_corpus_is_scored_in_several_stretches_of_noise(demo_run, tmp_path):
    arguments = [f"model_dir={demo_run}", f"output_dir={tmp_path}", "snrs=[0]", "method=cmn", "stretches=3"]
    assert main(["evaluate", *arguments, "+data.scored_corpus={_target_: torch_robust.data.demo_takes}"]) == 0
    with (tmp_path / "hypotheses.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["condition"] != "clean"]
    heard = collections.defaultdict(list)
    for row in rows:
        heard[row["condition"], row["utterance"]].append(row["hypothesis"])
    assert {name for _, name in heard} == {take.id for take in demo_takes(8000).test}
    assert {len(words) for words in heard.values()} == {3} and any(len(set(words)) > 1 for words in heard.values())
    expected = 100 * (1 - sum(int(row["errors"]) for row in rows) / len(rows))
    assert results(tmp_path)["methods"]["cmn"]["accuracy"]["A"]["value"] == pytest.approx(expected)


@pytest.mark.parametrize("method", [[], ["--method", "algonquin"]])
def test_transcribe(demo_run, tmp_path, capsys, method):
    utterance = max(demo(16000).test, key=lambda item: len(item.words))
    noisy = 0.1 * add_noise(utterance.waveform, torch.randn_like(utterance.waveform), 20, 16000)
    files = {"a b.flac": noisy, "silent.wav": torch.zeros(9000), "empty.wav": torch.zeros(0)}
    for name, samples in files.items():
        soundfile.write(tmp_path / name, samples.numpy(), 16000)
    paths = [str(tmp_path / name) for name in ("gone.wav", *files)]
    assert main(["transcribe", "--model", str(demo_run), *method, *paths]) == 1
    out, err = capsys.readouterr()
    assert out == f"{paths[1]}\t{' '.join(utterance.words)}\n{paths[2]}\t\n{paths[3]}\t\n"
    assert "gone.wav: no such file" in err


def test_transcribe_prints_a_name_that_is_not_utf8_as_it_came(demo_run, tmp_path, capfdbinary):
    soundfile.write(tmp_path / "a.wav", torch.zeros(9000).numpy(), 16000)
    path = (tmp_path / "a.wav").rename(tmp_path / os.fsdecode(b"caf\xe9.wav"))
    assert main(["transcribe", "--model", str(demo_run), str(path)]) == 0
    assert capfdbinary.readouterr().out.endswith(b"caf\xe9.wav\t\n")


@pytest.mark.parametrize(
    ("override", "named"),
    [
        ("experiment=digit", "digits"),
        ("sed=1", "sed"),
        ("+snr=[5]", "did you mean 'snrs'"),
        ("+prior.componets=8", "did you mean 'components'"),
        ("+trainer.step=8", "did you mean 'steps'"),
        ("+data.rate=8000", "data has no setting 'rate'"),
        ("+data.sets.A.hanset=true", "data.sets.A has no setting 'hanset'; did you mean 'handset'"),
        ("data.tuning.trim=end", "data.tuning.trim must be one of"),
        ("data.train_noises=white", "data.train_noises must be a list"),
        ("~data.tuning_repeats", "data.tuning_repeats is missing"),
        ("trainer.learning_rate=0", "trainer.learning_rate must be"),
        ("comparisons=[[cmn]]", "must be a pair"),
        ("output_dir=null", "output_dir must be a name"),
        ("seed=one", "seed"),
        ("trainer.steps=true", "trainer.steps must be a whole number"),
        ("trainer.autocast=3", "trainer.autocast"),
        ("data.tuning=8", "data.tuning must be a group of settings"),
        ("split=train", "split must be one of 'test' or 'dev'"),
        ("stretches=0", "stretches"),
        ("penalties=[]", "penalties"),
        ("snrs=[10,nan]", "snrs.1 must be a finite number"),
        ("snrs=10", "snrs"),
        ("snrs=[10,x]", "snrs"),
        ("sets=[Z]", "sets"),
        ("snrs=[1", "snrs=[1"),
        ("device=gpu", "device"),
        ("method=algonqin", "algonqin"),
        ("prior.components=-1", "components"),
        ("recognizer.states=2.5", "states"),
        ("front_end.bands=500", "bands"),
        ("+method.algonquin.cleaner.cleaner.temperatur=2", "did you mean 'temperature'"),
        ("method.algonquin.cleaner.cleaner.damping=2", "damping"),
        ("experiment=own", "data.corpus.train"),
        ("model_dir=nowhere", "nowhere"),
    ],
)
def test_a_slip_is_a_one_line_error(tmp_path, capsys, override, named):
    assert main(["evaluate", f"output_dir={tmp_path}/out", override]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ") and named in line and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_training_adds_to_a_model_and_never_replaces_another(tmp_path, capsys):
    arguments = ["train", f"output_dir={tmp_path}", *SMALL]
    assert main([*arguments, "method=none"]) == main([*arguments, "method=[none,cmn]"]) == 0
    assert "none: already trained" in capsys.readouterr().err
    assert main([*arguments, "method=none", "seed=1"]) == 1 and "another output_dir" in capsys.readouterr().err
    assert list(json.loads((tmp_path / "model/model.json").read_text())["methods"]) == ["none", "cmn"]


@pytest.mark.slow
def test_a_sweep_keeps_its_jobs_apart_and_ends_in_one_table(tmp_path, capsys):
    assert main(["evaluate", "--multirun", f"output_dir={tmp_path}", "method=none", "seed=3,4", *SMALL]) == 0
    assert [results(tmp_path / job)["seed"] for job in "01"] == [3, 4]
    rates = [results(tmp_path / job)["methods"]["none"]["wer"]["A"]["value"] for job in "01"]
    noisy = [(row["overrides"], float(row["wer"])) for row in swept(tmp_path) if row["set"] == "A, 10 dB"]
    assert noisy == [("seed=3", rates[0]), ("seed=4", rates[1])]
    table = capsys.readouterr().out.partition("WER (%) of all jobs")[2]
    assert "seed=3" in table and f"{rates[1]:.1f} (" in table


@pytest.mark.slow
def test_a_sweep_runs_in_parallel_and_fails_if_any_job_does(tmp_path, capfd):
    launcher = "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"
    arguments = ["evaluate", "--multirun", *launcher, "method=none", *SMALL]
    assert main([*arguments, f"output_dir={tmp_path}/good", "seed=3,4"]) == 0
    assert [results(tmp_path / "good" / job)["seed"] for job in "01"] == [3, 4]
    assert main([*arguments, f"output_dir={tmp_path}/bad", "seed=-1,4"]) == 1
    assert "seed must be" in capfd.readouterr().err and results(tmp_path / "bad/1")["seed"] == 4
    assert [{row["job"] for row in swept(tmp_path / run)} for run in ("good", "bad")] == [{"0", "1"}, {"1"}]


def test_every_failed_job_of_a_sweep_is_named(tmp_path, capsys):
    assert main(["train", "--multirun", f"output_dir={tmp_path}", "seed=-1,-2"]) == 1
    errors = capsys.readouterr().err
    assert "error: job 0: seed must be" in errors and "error: job 1: seed must be" in errors


def test_hydra_passes_the_check_of_help_texts_in_python_3_14(monkeypatch, capsys):
    def checking(parser, action, add=argparse.ArgumentParser._add_action):
        if action.help and not isinstance(action.help, str):
            raise ValueError("badly formed help string")
        return add(parser, action)

    monkeypatch.setattr(argparse.ArgumentParser, "_add_action", checking)
    assert main(["train", "--cfg", "job"]) == 0 and "penalties:" in capsys.readouterr().out


@pytest.mark.slow
def test_own_pairs_from_a_manifest(tmp_path, capsys):
    rows = ["Clean;Noisy;Text"]
    for item in demo(8000).train:
        noisy = add_noise(item.waveform, torch.randn_like(item.waveform), 10, 8000)
        for side, samples in (("clean", item.waveform), ("noisy", noisy)):
            soundfile.write(tmp_path / f"{item.id}-{side}.wav", samples.numpy(), 8000)
        rows.append(f"{item.id}-clean.wav;{item.id}-noisy.wav;{' '.join(item.words)}")
    (tmp_path / "pairs.csv").write_text("\r\n".join(rows), "utf-16")
    data = ["experiment=own", f"data.corpus.train={tmp_path}/pairs.csv", "data.sample_rate=8000", "sets=[]"]
    methods = ["method=[none,ssm]", "method.ssm.mapper.components=4"]
    assert main(["evaluate", f"output_dir={tmp_path}", *data, *methods, *SMALL]) == 0
    none, ssm = (method["accuracy"]["clean"]["value"] for method in results(tmp_path)["methods"].values())
    assert ssm > max(none, 80) and " dB" not in capsys.readouterr().out

    (tmp_path / "test.csv").write_text(f"path,text\n{item.id}-clean.wav,ten one Two ten")
    test = f"data.corpus.test={tmp_path}/test.csv", f"model_dir={tmp_path}", f"output_dir={tmp_path}/other"
    assert main(["evaluate", *data, *test, "method=none", "device=cpu"]) == 0
    out, err = capsys.readouterr()
    assert "3 of them were never trained and must count as errors, such as 'Two', 'ten'" in err
    assert "WER" in out and " to " not in out  # One utterance supports no interval.


def test_transcripts_stay_text_in_a_spreadsheet():
    cells = "=1+1", "-two", "@three", "007", "TRUE", "one = two", ""
    assert list(map(as_text, cells)) == ["'=1+1", "'-two", "'@three", "'007", "'TRUE", "one = two", ""]
