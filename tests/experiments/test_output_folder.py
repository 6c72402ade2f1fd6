"""A run's folder is its own, and what it finds there is checked."""

import pytest
import torch

from torch_robust._utils.files import reserved
from torch_robust.evaluation.markup import Table, print_tables
from torch_robust.experiments import methods, run
from torch_robust.experiments.config import compose
from torch_robust.experiments.model import Model
from torch_robust.training.checkpoints import read_checkpoint, write_checkpoint


def test_a_second_training_is_refused_while_the_first_runs_and_joins_it_afterwards(tmp_path, monkeypatch):
    def train(method):
        run.train(compose([f"method=[{method}]", "recognizer.gaussians=1", "device=cpu", f"output_dir={tmp_path}"]))

    def meanwhile(config, corpus, original=methods.train):
        monkeypatch.setattr(methods, "train", original)
        with pytest.raises(ValueError, match="another run is writing to"):
            train("none")
        return original(config, corpus)

    monkeypatch.setattr(methods, "train", meanwhile)
    train("cmn")
    assert set(Model.load(tmp_path).methods) == {"cmn"}
    train("none")
    assert set(Model.load(tmp_path).methods) == {"cmn", "none"}


def test_what_a_killed_run_left_stops_no_other(tmp_path):
    (tmp_path / ".lock").touch()
    with reserved(tmp_path):
        pass
    assert not list(tmp_path.iterdir())


def test_any_damage_to_a_checkpoint_is_noticed(tmp_path):
    path = tmp_path / "checkpoint.safetensors"
    tensors = {"now/weight": torch.randn(50, 100), "step": torch.tensor(3.0), "best/weight": torch.randn(50, 100)}
    write_checkpoint(path, tensors)
    torch.testing.assert_close(read_checkpoint(path), tensors)
    whole = path.read_bytes()
    for start in range(0, len(whole), 4096):
        path.write_bytes((whole[:start] + bytes(4096) + whole[start + 4096 :])[: len(whole)])
        with pytest.raises(ValueError, match=r"checkpoint.safetensors is damaged.*remove it"):
            read_checkpoint(path)


def test_names_in_a_table_stay_text(capsys):
    print_tables([Table(":fire: [bold]", [":fire:"], [["a\tb\x1b[0m:fire:"]])])
    shown = capsys.readouterr().out
    assert shown.count(":fire:") == 3 and "[bold]" in shown and r"a\tb\x1b[0m" in shown
